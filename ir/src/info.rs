//! What the reference and the verifier know of a declaration.

/// An attribute's entry in the reference.
#[derive(Clone, Copy, Debug)]
pub struct FieldInfo {
    /// Its name in text.
    pub name: &'static str,
    /// Its doc comment.
    pub doc: &'static str,
    /// Its default, as Rust spells it. It is empty if the attribute may not be left out.
    pub default: &'static str,
}

/// An op's entry in the reference, and the number of operands that the verifier demands of it.
#[derive(Clone, Copy, Debug)]
pub struct OpInfo {
    /// Its name, without the dialect.
    pub name: &'static str,
    /// Its doc comment.
    pub doc: &'static str,
    /// Its operands, as the reference shows them.
    pub operands: &'static str,
    /// The least and the most operands.
    pub arity: (usize, usize),
    /// Its attributes.
    pub fields: &'static [FieldInfo],
}
