//! Reads attributes.

use crate::weights::WeightsReader;
use crate::{Attr, Attrs, Dense, Diagnostic, Parser, Result, Sparse, Token, ensure, limits};

/// Reads attributes, with the weights file that `stored<...>` refers to.
#[derive(Default)]
pub(crate) struct AttrReader {
    pub weights: Option<WeightsReader>,
}

fn check_depth(parser: &Parser<'_>, depth: usize) -> Result<()> {
    if depth < limits::MAX_NESTING {
        return Ok(());
    }
    let message = format!("brackets are nested past the limit of {}", limits::MAX_NESTING);
    Err(Diagnostic::new(message).at_span(parser.span()))
}

impl AttrReader {
    /// Reads `{name = value, ...}`, if it comes next.
    pub fn optional_dict(&self, parser: &mut Parser<'_>) -> Result<Attrs> {
        if parser.text() == "{" { self.dict(parser, 0) } else { Ok(Attrs::default()) }
    }

    fn dict(&self, parser: &mut Parser<'_>, depth: usize) -> Result<Attrs> {
        let entries = parser.list("{", "}", |parser| {
            let name = parser.token(Token::Word, "an attribute's name")?;
            parser.expect("=")?;
            Ok((name.to_owned().into(), self.attr(parser, depth + 1)?))
        });
        entries.map(Attrs)
    }

    fn attr(&self, parser: &mut Parser<'_>, depth: usize) -> Result<Attr> {
        check_depth(parser, depth)?;
        let start = parser.span();
        match (parser.peek(), parser.text()) {
            (Token::Int, "2") => {
                parser.advance();
                Ok(if parser.eat("^") { Attr::PowerOfTwo(parser.number()?) } else { Attr::Int(2) })
            }
            (Token::Int, _) => parser.integer("a whole number of at most 63 bits").map(Attr::Int),
            (Token::Float, _) => parser.number().map(Attr::Float),
            (Token::String, _) => parser.string().map(Attr::String),
            (Token::Word, "dense" | "sparse" | "stored") => self.constant(parser).map_err(|error| error.at_span(start)),
            (Token::Word, "elided") => Err(Diagnostic::new("this constant was left out when the program was printed")
                .at_span(start)
                .help("such text is only for reading; print the program again without --elide-constants")),
            (Token::Word, _) => Ok(Attr::Word(parser.advance().into())),
            (Token::TypeName, _) => {
                while !parser.eat(">") {
                    if matches!(parser.peek(), Token::End | Token::Invalid) {
                        return Err(parser.expected("`>`"));
                    }
                    parser.advance();
                }
                Ok(Attr::Type(parser.text_from(start).into()))
            }
            (_, "[") => parser.list("[", "]", |parser| self.attr(parser, depth + 1)).map(Attr::List),
            (_, "{") => self.dict(parser, depth).map(Attr::Dict),
            _ => Err(parser.expected("an attribute's value")),
        }
    }

    fn constant(&self, parser: &mut Parser<'_>) -> Result<Attr> {
        let form = parser.advance();
        parser.expect("<")?;
        let attr = match form {
            "dense" => {
                let mut data = Vec::new();
                let shape = nested(parser, &mut data, 0)?;
                Attr::Dense(Dense::new(shape, data)?)
            }
            "sparse" => {
                let len = parser.count()?;
                parser.expect(",")?;
                let indices = parser.list("[", "]", |parser| parser.integer::<u32>("an index"))?;
                parser.expect(",")?;
                let values = parser.list("[", "]", Parser::number)?;
                ensure!(indices.len() == values.len(), "{} indices have {} values", indices.len(), values.len());
                Attr::Sparse(Sparse::new(len, indices.into_iter().zip(values).collect())?)
            }
            _ => {
                let missing = || Diagnostic::new("`stored<...>` needs a `weights` file in the module's attributes");
                self.weights.as_ref().ok_or_else(missing)?.get(parser.count()?)?
            }
        };
        parser.expect(">")?;
        Ok(attr)
    }
}

/// Reads a number or nested lists of them into `data`, and returns their shape.
fn nested(parser: &mut Parser<'_>, data: &mut Vec<f64>, depth: usize) -> Result<Vec<usize>> {
    check_depth(parser, depth)?;
    if parser.text() != "[" {
        data.push(parser.number()?);
        return Ok(Vec::new());
    }
    let mut inner: Option<Vec<usize>> = None;
    let rows = parser.list("[", "]", |parser| {
        let start = parser.span();
        let shape = nested(parser, data, depth + 1)?;
        if *inner.get_or_insert_with(|| shape.clone()) != shape {
            return Err(Diagnostic::new("the rows of a constant differ in shape").at_span(parser.span_from(start)));
        }
        Ok(())
    })?;
    Ok([rows.len()].into_iter().chain(inner.unwrap_or_default()).collect())
}
