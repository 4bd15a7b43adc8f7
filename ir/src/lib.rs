//! The SSA form that CHET's passes hand to each other, with its text format, verifier and pass driver.
//!
//! This crate knows no dialect. A [`Dialect`] supplies the ops and types as plain enums, which [`ops!`] and
//! [`record!`] derive from one declaration each. A [`Module`] is one straight-line function: ops stand in
//! an order that defines each value before its uses.
//!
//! Users of CHET want the `chet` crate. This one is its inside, and changes with it.

mod attr;
mod constant;
mod dag;
mod declare;
mod decode;
mod diagnostic;
mod info;
mod lexer;
pub mod limits;
mod loc;
mod module;
mod module_file;
mod noted;
mod parse_attr;
mod parse_module;
mod parser;
mod pass;
mod pipeline;
mod printer;
mod rewrite;
mod source;
mod storage;
mod verify;
mod weights;

pub use attr::{Attr, AttrValue, Attrs, Quoted, Record};
pub use constant::{Dense, Sparse};
pub use dag::Dag;
pub use diagnostic::{Diagnostic, ErrorKind, Result};
pub use info::{FieldInfo, OpInfo};
pub use lexer::Token;
pub use loc::{Loc, Span};
pub use module::{Audit, Dialect, Module, Op, Operands, Types, Value};
pub use noted::{Noted, StaticDefault};
pub use parser::Parser;
pub use pass::{Pass, PassContext, PassManager};
pub use pipeline::{PassCall, parse_pipeline};
pub use rewrite::{Aliases, Rewriter};
pub use source::Source;
pub use storage::{STANDARD_OUTPUT, StagedFile, read_bounded};

/// The newest version of the `.chet` format.
pub const FORMAT_VERSION: i64 = 3;
