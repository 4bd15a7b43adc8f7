//! The messages of `onnx.proto` that describe a graph. The field numbers are that file's.

use super::wire::{Decoded, Field, field, fields};

/// Nodes, names, attributes and other entries in a model, weights aside.
pub(super) const MAX_ENTRIES: usize = 1 << 23;
/// Graphs within graphs.
const MAX_NESTING: usize = 16;

pub(super) struct Model<'a> {
    /// The version of ONNX's own operator set. A model of `ai.onnx.ml` ops alone may have none.
    pub opset: Option<i64>,
    pub graph: Graph<'a>,
    pub functions: Vec<Function<'a>>,
}

/// An op that the model itself defines.
#[derive(Default)]
pub(super) struct Function<'a> {
    pub name: &'a str,
    pub domain: &'a str,
    pub overload: &'a str,
    pub inputs: Vec<&'a str>,
    pub outputs: Vec<&'a str>,
    /// The attributes that a call may leave out.
    pub defaults: Vec<(&'a str, Attribute<'a>)>,
    pub nodes: Vec<NodeProto<'a>>,
    pub opset: Option<i64>,
}

#[derive(Clone, Default)]
pub(super) struct Graph<'a> {
    pub nodes: Vec<NodeProto<'a>>,
    /// Names, and `TensorProto` messages, which are decoded when they are used.
    pub initializers: Vec<(&'a str, &'a [u8])>,
    pub inputs: Vec<ValueInfo<'a>>,
    pub outputs: Vec<ValueInfo<'a>>,
    pub has_sparse_initializer: bool,
}

#[derive(Clone, Default)]
pub(super) struct NodeProto<'a> {
    pub name: &'a str,
    pub op_type: &'a str,
    /// Empty for ONNX's own ops.
    pub domain: &'a str,
    /// Tells apart the model's own functions of one name.
    pub overload: &'a str,
    /// An empty name stands for an optional input or output that is left out.
    pub inputs: Vec<&'a str>,
    pub outputs: Vec<&'a str>,
    pub attributes: Vec<(&'a str, Attribute<'a>)>,
}

/// An attribute's value. A single number or string is a list of one.
#[derive(Clone)]
pub(super) enum Attribute<'a> {
    Ints(Vec<i64>),
    Floats(Vec<f64>),
    Texts(Vec<&'a [u8]>),
    Tensor(&'a [u8]),
    Graph(Box<Graph<'a>>),
    /// In a function: the value of the call's attribute of this name.
    Reference(&'a str),
    Other,
}

#[derive(Clone, Default)]
pub(super) struct ValueInfo<'a> {
    pub name: &'a str,
    /// The code of the element type, or zero for what is no tensor.
    pub element: i64,
    pub shape: Option<Vec<Dimension<'a>>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dimension<'a> {
    Fixed(i64),
    /// With its name, which may be empty.
    Symbolic(&'a str),
}

fn own_domain(domain: &str) -> &str {
    if domain == "ai.onnx" { "" } else { domain }
}

/// The version in an `OperatorSetIdProto`, if that is of ONNX's own ops.
fn own_opset(bytes: &[u8]) -> Decoded<Option<i64>> {
    let is_own = field(bytes, 1)?.map_or(Ok(""), Field::text).map(own_domain)?.is_empty();
    field(bytes, 2)?.filter(|_| is_own).map(Field::int).transpose()
}

impl<'a> Model<'a> {
    pub fn decode(bytes: &'a [u8]) -> Decoded<Self> {
        let mut decoder = Decoder { entries: 0 };
        let mut opsets = Vec::new();
        let mut graph = None;
        let mut functions = Vec::new();
        fields(bytes, |number, value| match number {
            7 => decoder.graph(value.bytes()?, graph.get_or_insert_default(), 0),
            8 => decoder.add(&mut opsets, own_opset(value.bytes()?)?),
            25 => decoder.function(value.bytes()?).and_then(|function| decoder.add(&mut functions, function)),
            _ => Ok(()),
        })?;
        let graph = graph.ok_or(if bytes.is_empty() { "it is empty" } else { "it holds no graph" })?;
        if opsets.is_empty() {
            return Err("it names no operator set".into());
        }
        let opset =
            opsets.into_iter().flatten().last().or_else(|| functions.iter().find_map(|function| function.opset));
        Ok(Self { opset, graph, functions })
    }
}

impl<'a> Graph<'a> {
    pub fn output_names(&self) -> Vec<&'a str> {
        self.outputs.iter().map(|output| output.name).collect()
    }
}

impl<'a> NodeProto<'a> {
    pub fn subgraphs(&self) -> impl Iterator<Item = &Graph<'a>> {
        self.attributes
            .iter()
            .filter_map(|(_, value)| if let Attribute::Graph(graph) = value { Some(&**graph) } else { None })
    }
}

impl Attribute<'_> {
    /// The values in it, if it is a list.
    pub fn length(&self) -> usize {
        match self {
            Self::Ints(ints) => ints.len(),
            Self::Floats(floats) => floats.len(),
            Self::Texts(texts) => texts.len(),
            _ => 0,
        }
    }

    pub fn is_text(&self, text: &str) -> bool {
        matches!(self, Self::Texts(texts) if texts[..] == [text.as_bytes()])
    }
}

/// Counts entries, as two bytes of a file can ask for a hundred of memory.
struct Decoder {
    entries: usize,
}

impl Decoder {
    fn add<T>(&mut self, list: &mut Vec<T>, entry: T) -> Decoded<()> {
        self.entries += 1;
        list.push(entry);
        if self.entries > MAX_ENTRIES {
            return Err(format!("it is past the limit of {MAX_ENTRIES} nodes, names and attribute values"));
        }
        Ok(())
    }

    fn graph<'a>(&mut self, bytes: &'a [u8], graph: &mut Graph<'a>, depth: usize) -> Decoded<()> {
        if depth > MAX_NESTING {
            return Err(format!("its graphs nest past the limit of {MAX_NESTING}"));
        }
        fields(bytes, |number, value| match number {
            1 => self.node(value.bytes()?, depth).and_then(|node| self.add(&mut graph.nodes, node)),
            5 => {
                let name = field(value.bytes()?, 8)?.map_or(Ok(""), Field::text)?;
                self.add(&mut graph.initializers, (name, value.bytes()?))
            }
            11 => self.value_info(value.bytes()?).and_then(|input| self.add(&mut graph.inputs, input)),
            12 => self.value_info(value.bytes()?).and_then(|output| self.add(&mut graph.outputs, output)),
            _ => {
                graph.has_sparse_initializer |= number == 15;
                Ok(())
            }
        })
    }

    fn function<'a>(&mut self, bytes: &'a [u8]) -> Decoded<Function<'a>> {
        let mut function = Function::default();
        fields(bytes, |number, value| match number {
            1 => value.text().map(|name| function.name = name),
            4 => self.add(&mut function.inputs, value.text()?),
            5 => self.add(&mut function.outputs, value.text()?),
            7 => self.node(value.bytes()?, 0).and_then(|node| self.add(&mut function.nodes, node)),
            9 => own_opset(value.bytes()?).map(|opset| function.opset = opset.or(function.opset)),
            10 => value.text().map(|domain| function.domain = own_domain(domain)),
            11 => self.attribute(value.bytes()?, 0).and_then(|entry| self.add(&mut function.defaults, entry)),
            13 => value.text().map(|overload| function.overload = overload),
            _ => Ok(()),
        })?;
        Ok(function)
    }

    fn node<'a>(&mut self, bytes: &'a [u8], depth: usize) -> Decoded<NodeProto<'a>> {
        let mut node = NodeProto::default();
        fields(bytes, |number, value| match number {
            1 => self.add(&mut node.inputs, value.text()?),
            2 => self.add(&mut node.outputs, value.text()?),
            3 => value.text().map(|name| node.name = name),
            4 => value.text().map(|op_type| node.op_type = op_type),
            5 => self.attribute(value.bytes()?, depth).and_then(|entry| self.add(&mut node.attributes, entry)),
            7 => value.text().map(|domain| node.domain = own_domain(domain)),
            8 => value.text().map(|overload| node.overload = overload),
            _ => Ok(()),
        })?;
        if node.op_type.is_empty() { Err("a node has no type".into()) } else { Ok(node) }
    }

    fn attribute<'a>(&mut self, bytes: &'a [u8], depth: usize) -> Decoded<(&'a str, Attribute<'a>)> {
        let (mut name, mut kind, mut other) = ("", 0, Attribute::Other);
        let (mut ints, mut floats, mut texts) = (Vec::new(), Vec::new(), Vec::new());
        fields(bytes, |number, value| match number {
            1 => value.text().map(|text| name = text),
            2 | 7 => value.fixed()?.iter().try_for_each(|&bits| self.add(&mut floats, f32::from_le_bytes(bits).into())),
            3 | 8 => value.ints(|int| self.add(&mut ints, int)),
            4 | 9 => self.add(&mut texts, value.bytes()?),
            5 => value.bytes().map(|tensor| other = Attribute::Tensor(tensor)),
            6 => {
                let mut graph = Box::<Graph<'_>>::default();
                self.graph(value.bytes()?, &mut graph, depth + 1).map(|()| other = Attribute::Graph(graph))
            }
            20 => value.int().map(|code| kind = code),
            21 => value.text().map(|name| other = Attribute::Reference(name)),
            _ => Ok(()),
        })?;
        // A proto3 writer leaves out a zero or an empty string, and old files leave out the kind.
        let value = match kind {
            _ if matches!(other, Attribute::Reference(name) if !name.is_empty()) => other,
            _ if !ints.is_empty() => Attribute::Ints(ints),
            _ if !floats.is_empty() => Attribute::Floats(floats),
            _ if !texts.is_empty() => Attribute::Texts(texts),
            1 | 6 => Attribute::Floats(vec![0.0; usize::from(kind == 1)]),
            2 | 7 => Attribute::Ints(vec![0; usize::from(kind == 2)]),
            3 | 8 => Attribute::Texts(vec![&[]; usize::from(kind == 3)]),
            _ => other,
        };
        Ok((name, value))
    }

    fn value_info<'a>(&mut self, bytes: &'a [u8]) -> Decoded<ValueInfo<'a>> {
        let within = |bytes: Option<&'a [u8]>, number| -> Decoded<Option<&'a [u8]>> {
            field(bytes.unwrap_or_default(), number)?.map(Field::bytes).transpose()
        };
        let name = field(bytes, 1)?.map_or(Ok(""), Field::text)?;
        let tensor = within(within(Some(bytes), 2)?, 1)?;
        let element = field(tensor.unwrap_or_default(), 1)?.map_or(Ok(0), Field::int)?;
        let Some(axes) = within(tensor, 2)? else { return Ok(ValueInfo { name, element, shape: None }) };
        let mut shape = Vec::new();
        fields(axes, |number, axis| {
            if number != 1 {
                return Ok(());
            }
            // Some exporters write 0 or -1 for a size that they do not know.
            let dimension = match field(axis.bytes()?, 1)?.map(Field::int).transpose()? {
                Some(size @ 1..) => Dimension::Fixed(size),
                _ => Dimension::Symbolic(field(axis.bytes()?, 2)?.map_or(Ok(""), Field::text)?),
            };
            self.add(&mut shape, dimension)
        })?;
        Ok(ValueInfo { name, element, shape: Some(shape) })
    }
}
