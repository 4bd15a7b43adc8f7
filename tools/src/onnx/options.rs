//! What a user may ask of an import.

/// How an ONNX model is read, by [`Program::load_with`](crate::Program::load_with).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct ImportOptions {
    pub(super) sizes: Vec<(String, usize)>,
    pub(super) last_step_on_server: bool,
}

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

    /// Keeps on the server each last step that it can take, so that the client does not see the scores before it.
    pub fn last_step_on_server(self, on_server: bool) -> Self {
        Self { last_step_on_server: on_server, ..self }
    }
}
