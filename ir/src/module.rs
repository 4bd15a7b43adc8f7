//! Modules, ops and values, and the means to build them.

use std::fmt::{Debug, Display};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::{Attrs, Diagnostic, Loc, Noted, OpInfo, Parser, Record, Result, Source, Span, StaticDefault, ensure};

/// The types of an op's results.
pub type Types<D> = SmallVec<[<D as Dialect>::Type; 1]>;

/// The ops, types and attributes that modules are made of.
pub trait Dialect: Sized + Clone + Debug + 'static {
    /// A value's type. The default stands for one that was not written, and is yet to be inferred.
    type Type: Clone + Debug + Default + PartialEq + Display;
    /// What an op does, with its attributes.
    type Kind: Clone + Debug + PartialEq;
    /// What analyses have found out about an op. Dropping notes never changes a program's meaning.
    type Notes: Record + StaticDefault + Debug;
    /// The attributes of an argument or a result.
    type Port: Record + Clone + Debug + Default + PartialEq;
    /// The attributes of a module.
    type Header: Record + Clone + Debug + Default + PartialEq;
    /// Checks what concerns more than one op.
    type Audit: Audit<Self>;

    /// The oldest version of the format that can hold a module, so that older releases read all that they can.
    fn format_version(module: &Module<Self>) -> i64;
    /// Reads a type.
    fn parse_type(parser: &mut Parser<'_>) -> Result<Self::Type>;
    /// Reads the op of this name, removing its attributes from `attrs`.
    fn read_op(name: &str, attrs: &mut Attrs) -> Result<Self::Kind>;
    /// Adds an op's attributes to `attrs`.
    fn write_op(kind: &Self::Kind, attrs: &mut Attrs);
    /// An op's full name.
    fn op_name(kind: &Self::Kind) -> impl Display;
    /// An op's declaration.
    fn op_info(kind: &Self::Kind) -> &'static OpInfo;
    /// The type rule. `declared` holds the written result types, for ops that leave a choice.
    fn infer(kind: &Self::Kind, operands: Operands<'_, Self>, declared: &[Self::Type]) -> Result<Types<Self>>;
    /// Whether a written type is the inferred one, for all purposes.
    fn agrees(declared: &Self::Type, inferred: &Self::Type) -> bool;
}

/// A dialect's rules for a whole module, with what they remember from op to op.
pub trait Audit<D: Dialect>: Sized {
    /// Checks what the type rules rely on: the header, and the arguments.
    fn start(module: &Module<D>) -> Result<Self>;
    /// Checks the next op, which is known to obey its type rule.
    fn op(&mut self, module: &Module<D>, op: &Op<D>) -> Result<()>;
    /// Checks the results.
    fn finish(self, module: &Module<D>) -> Result<()>;
}

/// A handle on an argument or an op's result, valid in one module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Value(u32);

impl Value {
    /// The index for side tables, below [`Module::value_count`].
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One operation.
#[derive(Clone, Debug)]
pub struct Op<D: Dialect> {
    /// What it does.
    pub kind: D::Kind,
    /// What it reads.
    pub operands: SmallVec<[Value; 4]>,
    /// What it defines.
    pub results: SmallVec<[Value; 4]>,
    /// What is known of its results.
    pub notes: Noted<D::Notes>,
    /// Where it came from.
    pub loc: Loc,
}

#[derive(Clone, Debug)]
struct ValueData<D: Dialect> {
    ty: D::Type,
    /// Where the text names it.
    name: Option<Span>,
}

/// A program: attributes, and one function without control flow.
#[derive(Clone, Debug)]
pub struct Module<D: Dialect> {
    /// The module's attributes.
    pub header: D::Header,
    /// The arguments.
    pub args: Vec<(Value, D::Port)>,
    /// The ops, each after those that define its operands.
    pub ops: Vec<Op<D>>,
    /// The returned values.
    pub results: Vec<(Value, D::Port)>,
    values: Vec<ValueData<D>>,
    pub(crate) source: Option<Arc<Source>>,
    /// Where the text gives the module's attributes, or would give them.
    pub(crate) header_span: Option<Span>,
    pub(crate) weights_path: Option<PathBuf>,
}

/// What a type rule may know of an op's surroundings.
#[derive(Clone, Copy)]
pub struct Operands<'a, D: Dialect> {
    pub(crate) module: &'a Module<D>,
    pub(crate) values: &'a [Value],
}

impl<'a, D: Dialect> Operands<'a, D> {
    /// The module's attributes.
    pub fn header(&self) -> &'a D::Header {
        &self.module.header
    }

    /// The number of operands, which is within the op's declared arity.
    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// An operand's type.
    pub fn ty(&self, operand: usize) -> &'a D::Type {
        self.module.ty(self.values[operand])
    }

    /// What errors call an operand.
    pub fn name(&self, operand: usize) -> String {
        self.module.written_name(self.values[operand]).map_or_else(|| format!("operand {operand}"), str::to_owned)
    }
}

impl<D: Dialect> Default for Module<D> {
    fn default() -> Self {
        Self {
            header: D::Header::default(),
            args: vec![],
            ops: vec![],
            results: vec![],
            values: vec![],
            source: None,
            header_span: None,
            weights_path: None,
        }
    }
}

impl<D: Dialect> Module<D> {
    /// An empty module with this one's header, whose locations point into the same text.
    pub fn blank(&self) -> Self {
        Self { header: self.header.clone(), source: self.source.clone(), ..Self::default() }
    }

    /// The size of a table that is indexed by value.
    pub fn value_count(&self) -> usize {
        self.values.len()
    }

    /// A value's type.
    pub fn ty(&self, value: Value) -> &D::Type {
        &self.values[value.index()].ty
    }

    /// Changes a value's type, unchecked until the verifier next runs.
    pub fn set_type(&mut self, value: Value, ty: D::Type) {
        self.values[value.index()].ty = ty;
    }

    fn written_name(&self, value: Value) -> Option<&str> {
        Some(self.source.as_ref()?.slice(self.values[value.index()].name?))
    }

    /// What errors call a value.
    pub fn name(&self, value: Value) -> &str {
        self.written_name(value).unwrap_or("a value")
    }

    /// Places an error at an op of this module.
    pub fn error_at(&self, loc: &Loc, error: impl Into<Diagnostic>) -> Diagnostic {
        error.into().at(loc).in_source(self.source.as_ref())
    }

    /// Places an error at the module's attributes.
    pub fn error_at_header(&self, error: impl Into<Diagnostic>) -> Diagnostic {
        self.error_at(&Loc { span: self.header_span, layer: None }, error)
    }

    /// The weights file that the module was read with, if there was one.
    pub fn weights_path(&self) -> Option<&Path> {
        self.weights_path.as_deref()
    }

    /// Places an error where a value is defined.
    pub fn error_at_value(&self, value: Value, error: impl Into<Diagnostic>) -> Diagnostic {
        self.error_at(&Loc { span: self.values[value.index()].name, layer: None }, error)
    }

    pub(crate) fn new_value(&mut self, ty: D::Type, name: Option<Span>) -> Value {
        self.values.push(ValueData { ty, name });
        Value(self.values.len() as u32 - 1)
    }

    /// A new value with the type and the name of one of another module.
    pub(crate) fn copy_value(&mut self, from: &Self, value: Value) -> Value {
        let ValueData { ty, name } = from.values[value.index()].clone();
        self.new_value(ty, name)
    }

    /// Forgets every value, with the arguments and results. The ops stay, for [`Self::rewrite_ops`] to replace.
    pub fn forget_values(&mut self) {
        self.args.clear();
        self.results.clear();
        self.values.clear();
    }

    /// Makes room for this many more ops, with a result each.
    pub(crate) fn reserve(&mut self, ops: usize) {
        self.ops.reserve(ops);
        self.values.reserve(ops);
    }

    /// Appends an argument.
    pub fn add_arg(&mut self, ty: D::Type, port: D::Port) -> Value {
        let value = self.new_value(ty, None);
        self.args.push((value, port));
        value
    }

    pub(crate) fn infer(&self, kind: &D::Kind, operands: &[Value], declared: &[D::Type]) -> Result<Types<D>> {
        let (info, count) = (D::op_info(kind), operands.len());
        let (least, most) = info.arity;
        let wanted = if most == 0 { "no operands" } else { info.operands };
        ensure!((least..=most).contains(&count), "{} takes {wanted}, but is given {count}", D::op_name(kind));
        D::infer(kind, Operands { module: self, values: operands }, declared)
    }

    /// Appends an op with one result, whose type is inferred.
    pub fn push(&mut self, kind: D::Kind, operands: &[Value], loc: &Loc) -> Result<Value> {
        Ok(self.push_op(kind, operands, &[], loc)?.results[0])
    }

    /// Appends any op, after checking it. `declared` is empty, or has the result types of an op that leaves a choice.
    pub fn push_op(
        &mut self,
        kind: D::Kind,
        operands: &[Value],
        declared: &[D::Type],
        loc: &Loc,
    ) -> Result<&mut Op<D>> {
        let types = self.infer(&kind, operands, declared).map_err(|error| self.error_at(loc, error))?;
        let results = types.into_iter().map(|ty| self.new_value(ty, None)).collect();
        let at = self.ops.len();
        self.ops.push(Op { kind, operands: operands.into(), results, notes: Noted::default(), loc: loc.clone() });
        Ok(&mut self.ops[at])
    }

    /// For each value, the index of the op that defines it, or `None` for an argument.
    pub fn definitions(&self) -> Vec<Option<u32>> {
        let mut definitions = vec![None; self.value_count()];
        for (at, op) in (0..).zip(&self.ops) {
            op.results.iter().for_each(|result| definitions[result.index()] = Some(at));
        }
        definitions
    }

    /// For each value, how often it is an operand or is returned.
    pub fn use_counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.value_count()];
        let returned = self.results.iter().map(|(value, _)| value);
        self.ops.iter().flat_map(|op| &op.operands).chain(returned).for_each(|value| counts[value.index()] += 1);
        counts
    }
}
