//! The tokens of the `.chet` language.

use logos::Logos;

/// A kind of token.
#[derive(Logos, Clone, Copy, Debug, PartialEq, Eq)]
#[logos(skip r"[ \t\n\u{a0}]+|//[^\n]*")]
pub enum Token {
    /// `%name`
    #[regex(r"%[A-Za-z0-9_.]+")]
    Value,
    /// `@name`
    #[regex(r"@[A-Za-z0-9_.]+")]
    Symbol,
    /// `hisa.add`
    #[regex(r"[A-Za-z_][A-Za-z0-9_.]*")]
    Word,
    /// `!hisa.ct`
    #[regex(r"![A-Za-z_][A-Za-z0-9_.]*")]
    TypeName,
    /// `-12`
    #[regex(r"-?[0-9]+")]
    Int,
    /// `1.5e-3`
    #[regex(r"-?[0-9]+(\.[0-9]*([eE][+-]?[0-9]+)?|[eE][+-]?[0-9]+)")]
    Float,
    /// `1x28x28`
    #[regex(r"[0-9]+x[0-9x]*")]
    Shape,
    /// `"text"`. The callback finds its end, in constant stack.
    #[token("\"", string)]
    String,
    /// One of `( ) [ ] { } < > , : = ^ #`
    #[regex(r"[()\[\]{}<>,:=^#]")]
    Punct,
    /// A character that starts no token.
    Invalid,
    /// The end of the text.
    End,
}

fn string(lexer: &mut logos::Lexer<'_, Token>) -> bool {
    let mut escaped = false;
    let end = lexer.remainder().bytes().position(|byte| {
        let ends = byte == b'\n' || (byte == b'"' && !escaped);
        escaped = byte == b'\\' && !escaped;
        ends
    });
    let end = end.filter(|&end| lexer.remainder().as_bytes()[end] == b'"');
    end.inspect(|end| lexer.bump(end + 1)).is_some()
}
