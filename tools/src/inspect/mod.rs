//! Views of a program for people: tables, a graph and a page.

mod bound;
mod compare;
mod dot;
mod flooding;
mod html;
mod layers;
mod memory;
mod profile;
mod slots;
mod table;

pub(crate) use compare::compare;
pub(crate) use dot::dot;
pub(crate) use html::{html, html_piece};
pub(crate) use layers::explain;
pub(crate) use profile::profile;
pub(crate) use table::{Bytes, Seconds};

/// What the views call the layer of an op that has none.
const NO_LAYER: &str = "(no layer)";

fn layer_of(op: &chet_dialects::Op) -> &str {
    op.loc.layer.as_deref().unwrap_or(NO_LAYER)
}

/// Text with its control characters made visible, so that a name cannot steer a terminal or break a line.
fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}
