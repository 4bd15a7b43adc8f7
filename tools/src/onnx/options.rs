//! What a user may ask of an import.

use crate::Array;

/// How an ONNX model is read, by [`Program::load_with`](crate::Program::load_with).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct ImportOptions {
    pub(super) sizes: Vec<(String, usize)>,
    pub(super) fixed: Vec<(String, FixedValue)>,
    pub(super) outputs: Vec<String>,
    pub(super) last_step_on_server: bool,
}

/// The value of a fixed input. Two are equal if their bits are.
#[derive(Clone, Debug)]
pub(super) struct FixedValue(pub Array);

impl PartialEq for FixedValue {
    fn eq(&self, other: &Self) -> bool {
        let bits = |value: &Self| Vec::from_iter(value.0.data.iter().map(|x| x.to_bits()));
        self.0.shape == other.0.shape && bits(self) == bits(other)
    }
}

impl Eq for FixedValue {}

impl ImportOptions {
    /// The defaults: a symbolic first axis is a batch, and the decryptor takes the last steps that need no weights.
    pub fn new() -> Self {
        Self::default()
    }

    /// Fixes a symbolic size, such as a sequence's length. `name` is the model's own for it, or else an input's name
    /// and the axis, as in `tokens:1`.
    pub fn size(mut self, name: &str, size: usize) -> Self {
        self.sizes.push((name.into(), size));
        self
    }

    /// Makes an input a public constant, which the client file shows too. An array of no axes fills the whole input.
    pub fn fix(mut self, name: &str, value: Array) -> Self {
        self.fixed.retain(|(own, _)| own != name);
        self.fixed.push((name.into(), FixedValue(value)));
        self
    }

    /// Keeps this output, beside any that were named before. The others go, with all that only they need.
    pub fn only_output(mut self, name: &str) -> Self {
        self.outputs.push(name.into());
        self
    }

    /// Keeps on the server each last step that it can take, so that the client does not see the scores before it.
    pub fn last_step_on_server(self, on_server: bool) -> Self {
        Self { last_step_on_server: on_server, ..self }
    }
}
