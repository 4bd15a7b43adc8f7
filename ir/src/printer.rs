//! Writes a module as text that parses back to the same module.

use std::fmt::{self, Write};

use crate::weights::{WeightsFile, WeightsWriter};
use crate::{Attr, Attrs, Dialect, Module, Op, Quoted, Record, Value};

/// A constant with more values than this goes to the weights file, when there is one.
const INLINE_VALUES: usize = 64;

/// How large constants are written.
pub(crate) enum Constants<'a> {
    Inline,
    Stored(&'a mut WeightsWriter),
    /// Those with more numbers than this are left out.
    Elided(usize),
}

/// Prints every constant inline.
impl<D: Dialect> fmt::Display for Module<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_opening(self, f, None)?;
        write_rest(self, f, Constants::Inline)
    }
}

impl<D: Dialect> Module<D> {
    /// The text for people to read, with `elided<...>` for each constant of more than `limit` numbers.
    pub fn elided(&self, limit: usize) -> impl fmt::Display {
        struct Elided<'a, D: Dialect>(&'a Module<D>, usize);
        impl<D: Dialect> fmt::Display for Elided<'_, D> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_opening(self.0, f, None)?;
                write_rest(self.0, f, Constants::Elided(self.1))
            }
        }
        Elided(self, limit)
    }
}

/// The numbers in an attribute, at any depth.
fn count_numbers(attr: &Attr) -> usize {
    match attr {
        Attr::Int(_) | Attr::Float(_) | Attr::PowerOfTwo(_) => 1,
        Attr::String(_) | Attr::Word(_) | Attr::Type(_) => 0,
        Attr::List(items) => items.iter().map(count_numbers).sum(),
        Attr::Dict(attrs) => attrs.iter().map(|(_, attr)| count_numbers(attr)).sum(),
        Attr::Dense(dense) => dense.data().len(),
        Attr::Sparse(sparse) => sparse.len(),
    }
}

/// Writes the part of the text that names the weights file, which is known only once the rest is written.
pub(crate) fn write_opening<D: Dialect>(
    module: &Module<D>,
    out: &mut dyn Write,
    weights: Option<&WeightsFile>,
) -> fmt::Result {
    write!(out, "module version {}", D::format_version(module))?;
    weights.map_or(Ok(()), |weights| {
        out.write_str(" weights")?;
        Printer { out, constants: Constants::Inline, in_op: false, numbers: Vec::new() }.record(weights)
    })
}

pub(crate) fn write_rest<'a, D: Dialect>(
    module: &Module<D>,
    out: &'a mut dyn Write,
    constants: Constants<'a>,
) -> fmt::Result {
    let mut numbers = vec![0; module.value_count()];
    (1..).zip(&module.args).for_each(|(number, (arg, _))| numbers[arg.index()] = -number);
    (0..).zip(module.ops.iter().flat_map(|op| &op.results)).for_each(|(number, value)| numbers[value.index()] = number);
    Printer { out, constants, in_op: false, numbers }.module(module)
}

struct Printer<'a> {
    out: &'a mut dyn Write,
    constants: Constants<'a>,
    /// An op's lists are constants. Those of the header and the ports are its interface, and are never elided.
    in_op: bool,
    /// Each value's printed number. Arguments count down from -1.
    numbers: Vec<i32>,
}

impl Printer<'_> {
    fn joined<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> fmt::Result,
    ) -> fmt::Result {
        items.into_iter().enumerate().try_for_each(|(at, item)| {
            self.out.write_str(if at == 0 { "" } else { ", " })?;
            write(self, item)
        })
    }

    fn module<D: Dialect>(&mut self, module: &Module<D>) -> fmt::Result {
        let mut header = Attrs::default();
        module.header.put(&mut header);
        if !header.0.is_empty() {
            self.out.write_str(" attributes {\n")?;
            for (name, attr) in &header.0 {
                write!(self.out, "  {name} = ")?;
                self.attr(attr)?;
                self.out.write_str(",\n")?;
            }
            self.out.write_str("}")?;
        }
        self.out.write_str(" {\n  func @main(")?;
        self.joined(&module.args, |printer, (arg, port)| {
            printer.value(arg)?;
            write!(printer.out, ": {}", module.ty(*arg))?;
            printer.record(port)
        })?;
        self.out.write_str(") {\n")?;
        self.in_op = true;
        module.ops.iter().try_for_each(|op| self.op(module, op))?;
        self.in_op = false;
        self.out.write_str("    return ")?;
        self.joined(&module.results, |printer, (value, port)| {
            printer.value(value).and_then(|()| printer.record(port))
        })?;
        self.out.write_str("\n  }\n}\n")
    }

    fn op<D: Dialect>(&mut self, module: &Module<D>, op: &Op<D>) -> fmt::Result {
        self.out.write_str("    ")?;
        self.joined(&op.results, Self::value)?;
        let (equals, colon) = if op.results.is_empty() { ("", "") } else { (" = ", " : ") };
        write!(self.out, "{equals}{}{}", D::op_name(&op.kind), if op.operands.is_empty() { "" } else { " " })?;
        self.joined(&op.operands, Self::value)?;
        let mut attrs = Attrs::default();
        D::write_op(&op.kind, &mut attrs);
        op.notes.put(&mut attrs);
        self.optional_dict(&attrs)?;
        self.out.write_str(colon)?;
        self.joined(&op.results, |printer, &result| write!(printer.out, "{}", module.ty(result)))?;
        op.loc.layer.iter().try_for_each(|layer| write!(self.out, " loc({})", Quoted(layer)))?;
        self.out.write_str("\n")
    }

    fn value(&mut self, value: &Value) -> fmt::Result {
        match self.numbers[value.index()] {
            number @ 0.. => write!(self.out, "%{number}"),
            number => write!(self.out, "%arg{}", -1 - number),
        }
    }

    fn record(&mut self, record: &impl Record) -> fmt::Result {
        let mut attrs = Attrs::default();
        record.put(&mut attrs);
        self.optional_dict(&attrs)
    }

    fn optional_dict(&mut self, attrs: &Attrs) -> fmt::Result {
        if attrs.0.is_empty() {
            return Ok(());
        }
        self.out.write_str(" ")?;
        self.dict(attrs)
    }

    fn dict(&mut self, attrs: &Attrs) -> fmt::Result {
        self.out.write_str("{")?;
        self.joined(&attrs.0, |printer, (name, attr)| {
            write!(printer.out, "{name} = ").and_then(|()| printer.attr(attr))
        })?;
        self.out.write_str("}")
    }

    fn list<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        write: impl FnMut(&mut Self, T) -> fmt::Result,
    ) -> fmt::Result {
        self.out.write_str("[")?;
        self.joined(items, write)?;
        self.out.write_str("]")
    }

    fn attr(&mut self, attr: &Attr) -> fmt::Result {
        let is_array = matches!(attr, Attr::Dense(_) | Attr::Sparse(_));
        let is_constant = is_array || (self.in_op && matches!(attr, Attr::List(_)));
        match &mut self.constants {
            Constants::Stored(weights) if is_array && count_numbers(attr) > INLINE_VALUES => {
                return write!(self.out, "stored<{}>", weights.add(attr));
            }
            Constants::Elided(limit) if is_constant && count_numbers(attr) > *limit => {
                let length = if let Attr::List(items) = attr { items.len() } else { count_numbers(attr) };
                return write!(self.out, "elided<{length}>");
            }
            _ => {}
        }
        match attr {
            Attr::Int(value) => write!(self.out, "{value}"),
            Attr::Float(value) => write!(self.out, "{value:?}"),
            Attr::PowerOfTwo(exponent) => write!(self.out, "2^{exponent}"),
            Attr::String(text) => write!(self.out, "{}", Quoted(text)),
            Attr::Word(text) | Attr::Type(text) => self.out.write_str(text),
            Attr::List(items) => self.list(items, Self::attr),
            Attr::Dict(attrs) => self.dict(attrs),
            Attr::Dense(dense) => {
                self.out.write_str("dense<")?;
                self.nested(dense.shape(), dense.data())?;
                self.out.write_str(">")
            }
            Attr::Sparse(sparse) => {
                let mut entries = Vec::new();
                sparse.for_each(|index, value| entries.push((index, value)));
                write!(self.out, "sparse<{}, ", sparse.len())?;
                self.list(&entries, |printer, (index, _)| write!(printer.out, "{index}"))?;
                self.out.write_str(", ")?;
                self.list(&entries, |printer, (_, value)| write!(printer.out, "{value:?}"))?;
                self.out.write_str(">")
            }
        }
    }

    fn nested(&mut self, shape: &[usize], data: &[f64]) -> fmt::Result {
        match shape.split_first() {
            None => write!(self.out, "{:?}", data[0]),
            Some((rows, inner)) => self.list(data.chunks(data.len() / rows), |printer, row| printer.nested(inner, row)),
        }
    }
}
