//! Textual pipelines: `canonicalize,select-params{security=192}`.

use pest::Parser;
use pest::iterators::Pair;

use crate::{Diagnostic, Result};

mod grammar {
    #[derive(pest_derive::Parser)]
    #[grammar = "pipeline.pest"]
    pub struct Grammar;
}

use grammar::{Grammar, Rule};

/// One pass of a pipeline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PassCall {
    /// The pass's name.
    pub name: String,
    /// Its options and their values. An option written alone has the value `true`.
    pub options: Vec<(String, String)>,
}

impl PassCall {
    /// A call with no options.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), options: Vec::new() }
    }
}

/// Reads a pipeline. Whether its passes exist is for the [`PassManager`](crate::PassManager) to say.
pub fn parse_pipeline(text: &str) -> Result<Vec<PassCall>> {
    let pairs = Grammar::parse(Rule::pipeline, text).map_err(|error| {
        let (pest::error::LineColLocation::Pos((_, column)) | pest::error::LineColLocation::Span((_, column), _)) =
            error.line_col;
        Diagnostic::new(format!("malformed pass pipeline, at character {column}"))
            .help("write it as 'pass,pass{option=value option=value}'")
    })?;
    let option = |pair: Pair<'_, Rule>| {
        let mut parts = pair.into_inner().map(|part| part.as_str().to_owned());
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_else(|| "true".into()))
    };
    let calls = pairs.flat_map(Pair::into_inner).filter(|pair| pair.as_rule() == Rule::call).map(|call| {
        let mut parts = call.into_inner();
        let name = parts.next().map_or("", |name| name.as_str()).into();
        PassCall { name, options: parts.map(option).collect() }
    });
    Ok(calls.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_split_at_spaces_and_commas() {
        let calls = parse_pipeline(r#"a, b{x=1,y=-1,2 z, w="p q"}"#).unwrap();
        let options = [("x", "1"), ("y", "-1,2"), ("z", "true"), ("w", "p q")].map(|(k, v)| (k.into(), v.into()));
        assert_eq!(calls, [PassCall::new("a"), PassCall { name: "b".into(), options: options.to_vec() }]);
    }

    #[test]
    fn an_open_brace_is_refused() {
        assert_eq!(parse_pipeline("a{x=1").unwrap_err().message(), "malformed pass pipeline, at character 6");
    }
}
