//! A cursor over tokens, with the small readers that dialects build their types from.

use logos::Logos;

use crate::{Diagnostic, Result, Span, Token, limits};

/// A recursive-descent parser with one token of lookahead.
pub struct Parser<'a> {
    lexer: logos::Lexer<'a, Token>,
    token: Token,
    /// Where the last consumed token ends.
    consumed: usize,
}

impl<'a> Parser<'a> {
    /// Starts at the first token of `text`.
    pub fn new(text: &'a str) -> Self {
        let mut parser = Self { lexer: Token::lexer(text), token: Token::End, consumed: 0 };
        parser.advance();
        parser
    }

    /// The kind of the next token.
    pub fn peek(&self) -> Token {
        self.token
    }

    /// The text of the next token.
    pub fn text(&self) -> &'a str {
        if self.token == Token::End { "" } else { self.lexer.source().get(self.lexer.span()).unwrap_or("?") }
    }

    /// The span of the next token.
    pub fn span(&self) -> Span {
        let range = if self.token == Token::End { self.consumed..self.consumed } else { self.lexer.span() };
        Span { start: range.start as u32, end: range.end as u32 }
    }

    /// The span from `start` to the last consumed token.
    pub fn span_from(&self, start: Span) -> Span {
        Span { start: start.start, end: (self.consumed as u32).max(start.start) }
    }

    pub(crate) fn text_from(&self, start: Span) -> &'a str {
        &self.lexer.source()[start.start as usize..self.consumed]
    }

    /// Consumes the next token and returns its text.
    pub fn advance(&mut self) -> &'a str {
        let text = self.text();
        self.consumed = self.span().end as usize;
        self.token = self.lexer.next().map_or(Token::End, |token| token.unwrap_or(Token::Invalid));
        text
    }

    /// The error for finding the next token where `what` should be.
    pub fn expected(&self, what: &str) -> Diagnostic {
        let found = match self.token {
            Token::End => "the end of the file".into(),
            Token::Invalid if self.text().starts_with('"') => "a string with no closing quote".into(),
            _ => format!("`{}`", self.text().chars().take(40).collect::<String>().escape_debug()),
        };
        Diagnostic::new(format!("expected {what}, found {found}")).at_span(self.span())
    }

    /// Consumes the next token if it is `text`.
    pub fn eat(&mut self, text: &str) -> bool {
        let found = self.text() == text;
        if found {
            self.advance();
        }
        found
    }

    /// Consumes `text`.
    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    /// Consumes a token of the given kind, which errors call `what`.
    pub fn token(&mut self, token: Token, what: &str) -> Result<&'a str> {
        if self.token == token { Ok(self.advance()) } else { Err(self.expected(what)) }
    }

    /// Reads a whole number that fits `T`.
    pub fn integer<T: std::str::FromStr>(&mut self, what: &str) -> Result<T> {
        let value = self.text().parse().ok().filter(|_| self.token == Token::Int).ok_or_else(|| self.expected(what))?;
        self.advance();
        Ok(value)
    }

    /// Reads a whole number from 0 to 2^32.
    pub fn count(&mut self) -> Result<usize> {
        self.integer::<u32>("a whole number from 0 to 2^32").map(|count| count as usize)
    }

    /// Reads a finite number.
    pub fn number(&mut self) -> Result<f64> {
        let numeric = matches!(self.token, Token::Int | Token::Float);
        let value = self.text().parse::<f64>().ok().filter(|value| numeric && value.is_finite());
        let value = value.ok_or_else(|| self.expected("a finite number"))?;
        self.advance();
        Ok(value)
    }

    /// Reads `1x28x28`, or nothing for a scalar.
    pub fn shape(&mut self) -> Result<Vec<usize>> {
        if !matches!(self.token, Token::Int | Token::Shape) {
            return Ok(Vec::new());
        }
        let shape = self.text().split('x').map(str::parse).collect::<Result<Vec<usize>, _>>();
        let shape = shape.map_err(|_| self.expected("a shape such as `1x28x28`"))?;
        limits::element_count(&shape).map_err(|why| Diagnostic::new(why).at_span(self.span()))?;
        self.advance();
        Ok(shape)
    }

    /// Reads `open item, item close`. A comma may follow the last item.
    pub fn list<T>(&mut self, open: &str, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect(open)?;
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(item(self)?);
            if !self.eat(",") && self.text() != close {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
        }
        Ok(items)
    }

    pub(crate) fn string(&mut self) -> Result<String> {
        let span = self.span();
        let literal = self.token(Token::String, "a quoted string")?;
        let (mut text, mut rest) = (String::new(), &literal[1..literal.len() - 1]);
        while let Some((plain, escape)) = rest.split_once('\\') {
            let (c, after) = unescape(escape).ok_or_else(|| {
                Diagnostic::new("unknown escape in a string")
                    .at_span(span)
                    .help(r#"the escapes are \\, \" and \u{hex}"#)
            })?;
            text.push_str(plain);
            text.push(c);
            rest = after;
        }
        Ok(text + rest)
    }
}

/// Reads what follows a backslash.
fn unescape(escape: &str) -> Option<(char, &str)> {
    if let Some(after) = escape.strip_prefix(['"', '\\']) {
        return Some((escape.chars().next()?, after));
    }
    let (hex, after) = escape.strip_prefix("u{")?.split_once('}')?;
    Some((char::from_u32(u32::from_str_radix(hex, 16).ok()?)?, after))
}
