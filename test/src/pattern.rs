//! The text of one check: literal text with `{{regex}}`, `[[NAME:regex]]`, `[[NAME]]` and `~1.5`.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::LazyLock;

use fancy_regex::{Regex, escape};

/// What captures have matched so far.
pub(crate) type Variables = HashMap<String, String>;

const NUMBER: &str = r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?";

static SPECIAL: LazyLock<Regex> = LazyLock::new(|| {
    let capture = r"\[\[(?<name>[A-Za-z_][A-Za-z0-9_]*)(?::(?<definition>(?:\\.|\[(?:\\.|[^\]])*\]|[^\]])+))?\]\]";
    Regex::new(&format!(r"\{{\{{(?<regex>.+?\}}*)\}}\}}|{capture}|~(?<number>{NUMBER})")).expect("a valid regex")
});

pub(crate) struct Pattern {
    regex: Regex,
    defined: Vec<String>,
    /// The value that the group `near0`, `near1`... must be close to.
    numbers: Vec<f64>,
    tolerance: f64,
}

impl Pattern {
    pub(crate) fn new(text: &str, variables: &Variables, tolerance: f64) -> Result<Self, String> {
        let (mut regex, mut defined, mut numbers, mut done) = (String::from("(?m)"), Vec::new(), Vec::new(), 0);
        for special in SPECIAL.captures_iter(text) {
            let special = special.map_err(|why| why.to_string())?;
            let part = |name| special.name(name).map(|part| part.as_str());
            let whole = special.get(0).map_or(0..0, |whole| whole.range());
            regex += &escape(&text[done..whole.start]);
            done = whole.end;
            regex += &match (part("name"), part("definition"), part("number")) {
                (Some(name), Some(definition), _) => {
                    defined.push(name.to_owned());
                    format!("(?<var_{name}>{definition})")
                }
                (Some(name), ..) if defined.iter().any(|known| known == name) => format!(r"\k<var_{name}>(?![0-9])"),
                (Some(name), ..) => {
                    let value = variables.get(name).ok_or(format!("{name} has not been captured"))?;
                    // `%1` must not pass for the start of `%10`.
                    let end = if value.ends_with(|c: char| c.is_ascii_digit()) { "(?![0-9])" } else { "" };
                    format!("{}{end}", escape(value))
                }
                (.., Some(number)) => {
                    numbers.push(number.parse().map_err(|_| format!("{number} is no number"))?);
                    format!(r"(?<![-+.0-9A-Za-z_])(?<near{}>(?>{NUMBER}))", numbers.len() - 1)
                }
                _ => format!("(?:{})", part("regex").unwrap_or_default()),
            };
        }
        regex += &escape(&text[done..]);
        let regex = fancy_regex::RegexBuilder::new(&regex).backtrack_limit(usize::MAX).build();
        Ok(Self { regex: regex.map_err(|why| format!("malformed regex: {why}"))?, defined, numbers, tolerance })
    }

    /// The first match within `range`, and what it captures.
    pub(crate) fn find(&self, input: &str, range: Range<usize>) -> Result<Option<(Range<usize>, Variables)>, String> {
        let (input, mut from) = (&input[..range.end], range.start);
        while let Some(found) = self.regex.captures_from_pos(input, from).map_err(|why| why.to_string())? {
            let group = |name: String| found.name(&name).map_or("", |group| group.as_str());
            let whole = found.get(0).map_or(0..0, |whole| whole.range());
            let is_near = |(at, wanted): (usize, &f64)| {
                group(format!("near{at}")).parse().is_ok_and(|got: f64| (got - wanted).abs() <= self.tolerance)
            };
            if self.numbers.iter().enumerate().all(is_near) {
                let captured = self.defined.iter().map(|name| (name.clone(), group(format!("var_{name}")).into()));
                return Ok(Some((whole, captured.collect())));
            }
            let Some(first) = input[whole.start..].chars().next() else { break };
            from = whole.start + first.len_utf8();
        }
        Ok(None)
    }
}
