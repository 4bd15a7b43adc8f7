//! Writes the ONNX messages of models that no exporter would.

/// A protobuf message.
#[derive(Clone, Default)]
pub(super) struct Message(pub Vec<u8>);

impl Message {
    fn varint(mut self, mut value: u64) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    pub fn ints(self, field: u64, values: &[i64]) -> Self {
        values.iter().fold(self, |message, &value| message.varint(field << 3).varint(value as u64))
    }

    pub fn bytes(self, field: u64, bytes: impl AsRef<[u8]>) -> Self {
        let mut message = self.varint(field << 3 | 2).varint(bytes.as_ref().len() as u64);
        message.0.extend(bytes.as_ref());
        message
    }

    /// Gives a node an attribute of integers.
    pub fn with(self, name: &str, values: &[i64]) -> Self {
        self.bytes(5, Self::default().bytes(1, name).ints(8, values).0)
    }

    pub fn with_float(self, name: &str, value: f32) -> Self {
        self.bytes(5, Self::default().bytes(1, name).bytes(7, value.to_le_bytes()).0)
    }

    pub fn with_text(self, name: &str, text: &str) -> Self {
        self.bytes(5, Self::default().bytes(1, name).bytes(4, text).0)
    }

    /// Gives a graph a further output.
    pub fn output(self, name: &str) -> Self {
        self.bytes(12, Self::default().bytes(1, name).0)
    }

    /// Gives a node a graph as an attribute.
    pub fn with_graph(self, name: &str, graph: Self) -> Self {
        self.bytes(5, Self::default().bytes(1, name).bytes(6, graph.0).0)
    }

    /// Gives a graph a float input. A size of zero is symbolic.
    pub fn input(self, name: &str, shape: &[i64]) -> Self {
        self.typed_input(name, 1, shape)
    }

    /// Gives a graph an input whose element type has this code.
    pub fn typed_input(self, name: &str, element: i64, shape: &[i64]) -> Self {
        let axis = |size| if size == 0 { Self::default().bytes(2, "n") } else { Self::default().ints(1, &[size]) };
        let shape = shape.iter().fold(Self::default(), |shape, &size| shape.bytes(1, axis(size).0));
        let ty = Self::default().bytes(1, Self::default().ints(1, &[element]).bytes(2, shape.0).0);
        self.bytes(11, Self::default().bytes(1, name).bytes(2, ty.0).0)
    }

    /// Gives a graph an initializer.
    pub fn weight(self, tensor: Self) -> Self {
        self.bytes(5, tensor.0)
    }

    /// Gives a graph an initializer that lists int64 values.
    pub fn list(self, name: &str, values: &[i64]) -> Self {
        self.weight(tensor(name, 7, &[values.len() as i64]).ints(7, values))
    }

    /// Gives a graph an initializer of floats.
    pub fn floats(self, name: &str, shape: &[i64], values: &[f32]) -> Self {
        self.weight(tensor(name, 1, shape).bytes(9, values.iter().flat_map(|x| x.to_le_bytes()).collect::<Vec<_>>()))
    }

    /// A graph as a model file.
    pub fn model(self, opset: i64) -> Vec<u8> {
        Self::default().bytes(7, self.0).bytes(8, Self::default().ints(2, &[opset]).0).0
    }
}

/// A tensor without its values.
pub(super) fn tensor(name: &str, element: i64, shape: &[i64]) -> Message {
    Message::default().bytes(8, name).ints(2, &[element]).ints(1, shape)
}

/// A node, from words such as `y Add a b`. It is named after its result.
pub(super) fn node(text: &str) -> Message {
    let words: Vec<&str> = text.split(' ').collect();
    let node = Message::default().bytes(2, words[0]).bytes(3, words[0]).bytes(4, words[1]);
    words[2..].iter().fold(node, |node, input| node.bytes(1, input))
}

pub(super) fn graph(nodes: impl IntoIterator<Item = Message>, output: &str) -> Message {
    let graph = nodes.into_iter().fold(Message::default(), |graph, node| graph.bytes(1, node.0));
    graph.output(output)
}

#[track_caller]
pub(super) fn refusal(model: &[u8]) -> String {
    super::import_bytes(model).unwrap_err().to_string()
}

#[track_caller]
pub(super) fn assert_refused(model: &[u8], cause: &str) {
    let error = refusal(model);
    assert!(error.contains(cause), "{error}");
}

/// The output of a model for one input.
#[track_caller]
pub(super) fn result(model: &[u8], input: &[f64]) -> Vec<f64> {
    super::run(&super::import_bytes(model).unwrap().module, &[vec![input.into()]]).concat().concat()
}

#[track_caller]
pub(super) fn assert_close(actual: &[f64], expected: &[f64], error: f64) {
    let is_close = actual.len() == expected.len() && actual.iter().zip(expected).all(|(a, b)| (a - b).abs() <= error);
    assert!(is_close, "{actual:?} is not {expected:?}");
}
