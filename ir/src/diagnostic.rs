//! Errors that name the place, the values and the way out.

use std::fmt::{self, Write};
use std::sync::Arc;

use crate::{Loc, Source, Span};

/// The cause of an error, for a program to act on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file or a stream could not be read or written.
    Io,
    /// A model or a program is malformed, uses what is not supported, or is at the wrong stage for the call.
    Model,
    /// An option is unknown, or has a value that it cannot take.
    Options,
    /// The model cannot be compiled as asked.
    Compile,
    /// Samples are malformed, or do not fit the program's inputs.
    Data,
    /// Samples are well formed, but the program cannot answer them within its error.
    Refused,
    /// A key, a request or a response is damaged, or belongs to another program, key or request.
    Mismatch,
    /// Parameters or a client file give less security than is demanded.
    Insecure,
    /// The machine has too little memory or disk.
    Resources,
    /// A server cannot be reached, or turns the request down.
    Server,
    /// The caller stopped the work.
    Cancelled,
    /// Anything else.
    #[default]
    Other,
}

/// An error, with as much of its place as is known. `Display` gives all that follows `error: `.
#[derive(Clone, Debug)]
pub struct Diagnostic(Box<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    kind: ErrorKind,
    message: String,
    label: Option<String>,
    notes: Vec<String>,
    help: Option<String>,
    loc: Loc,
    source: Option<Arc<Source>>,
}

/// The result of anything that can fail with a [`Diagnostic`].
pub type Result<T, E = Diagnostic> = std::result::Result<T, E>;

/// A formatted [`Diagnostic`], optionally after its [`ErrorKind`] and before its `help`.
#[macro_export]
macro_rules! error {
    ($kind:ident: $($rest:tt)+) => { $crate::error!($($rest)+).of($crate::ErrorKind::$kind) };
    ($format:literal $(, $arg:expr)* ; help: $($help:tt)+) => {
        $crate::Diagnostic::new(format!($format $(, $arg)*)).help(format!($($help)+))
    };
    ($($message:tt)+) => { $crate::Diagnostic::new(format!($($message)+)) };
}

/// Returns early with an [`error!`].
#[macro_export]
macro_rules! bail {
    ($($error:tt)+) => { return Err($crate::error!($($error)+)) };
}

/// Does [`bail!`] unless the condition holds.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($rest:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            $crate::bail!($($rest)+)
        }
    };
}

impl Diagnostic {
    /// An error with no place yet.
    pub fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Parts { message: message.into(), ..Parts::default() }))
    }

    /// Sets the kind, unless the error has one already: the place nearest to the cause knows best.
    pub fn of(mut self, kind: ErrorKind) -> Self {
        if self.0.kind == ErrorKind::Other {
            self.0.kind = kind;
        }
        self
    }

    /// The kind.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Starts the message with what it is about, such as a file's name.
    pub fn context(mut self, subject: &str) -> Self {
        self.0.message = format!("{subject}: {}", self.0.message);
        self
    }

    /// Sets the text beside the carets.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.0.label = Some(label.into());
        self
    }

    /// Adds a line of fact.
    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.0.notes.push(note.into());
        self
    }

    /// Sets the way out.
    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Places the error at an op, unless it has a place already.
    pub fn at(mut self, loc: &Loc) -> Self {
        if self.0.loc.span.is_none() && self.0.loc.layer.is_none() {
            self.0.loc = loc.clone();
        }
        self
    }

    /// Places the error at a span, unless it has a place already.
    pub fn at_span(self, span: Span) -> Self {
        self.at(&Loc { span: Some(span), layer: None })
    }

    /// Attaches the text that the span points into.
    pub fn in_source(mut self, source: Option<&Arc<Source>>) -> Self {
        self.0.source = self.0.source.take().or_else(|| source.cloned());
        self
    }

    /// The first line of the error.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The way out, if one is set.
    pub fn advice(&self) -> Option<&str> {
        self.0.help.as_deref()
    }

    /// The line of the error, from 1, if it has one.
    pub fn line(&self) -> Option<usize> {
        Some(self.0.source.as_ref()?.locate(self.0.loc.span?).0)
    }

    fn write_snippet(&self, f: &mut fmt::Formatter<'_>, source: &Source, span: Span) -> fmt::Result {
        const CONTEXT: usize = 100;
        let (line, column, text) = source.locate(span);
        let skipped = (column - 1).saturating_sub(CONTEXT);
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        let shown: String = text.chars().skip(skipped).take(2 * CONTEXT).map(printable).collect();
        let indent = column - 1 - skipped;
        let width = source.slice(span).chars().count().min(shown.chars().count().saturating_sub(indent)).max(1);
        let gutter = " ".repeat(line.to_string().len());
        write!(f, "\n {gutter}--> {}:{line}:{column}\n {gutter} |\n {line} | {shown}", source.name())?;
        write!(f, "\n {gutter} | {}{}", " ".repeat(indent), "^".repeat(width))?;
        self.0.label.iter().try_for_each(|label| write!(f, " {label}"))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = &self.0;
        f.write_str(&parts.message)?;
        let mut lead = String::from("\n  ");
        if let (Some(source), Some(span)) = (&parts.source, parts.loc.span) {
            self.write_snippet(f, source, span)?;
            write!(lead, "{:1$}", "", source.locate(span).0.to_string().len())?;
        } else if let Some(label) = &parts.label {
            write!(f, "{lead}= note: {label}")?;
        }
        parts.loc.layer.iter().try_for_each(|layer| write!(f, "{lead}= note: in layer `{}`", layer.escape_debug()))?;
        parts.notes.iter().try_for_each(|note| write!(f, "{lead}= note: {note}"))?;
        parts.help.iter().try_for_each(|help| write!(f, "{lead}= help: {help}"))
    }
}

impl std::error::Error for Diagnostic {}

impl From<String> for Diagnostic {
    fn from(message: String) -> Self {
        Self::new(message)
    }
}
