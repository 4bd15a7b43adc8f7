//! Exact comparisons of the inputs with constants: in trees, and anywhere before a model's last steps.
//!
//! The client encrypts what is compared as digits, so the server can compare only an input itself. What the model does
//! to an input before it compares, such as scaling, imputing or encoding, is followed here and folded into the
//! thresholds. Each comparison has a stand-in until the whole graph is read.

mod digits;
mod follow;
mod piecewise;
mod rules;

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use chet_dialects::tensor::{TensorOp, Test, Tree};
use chet_ir::{Diagnostic, Loc, Result, Value};
use indexmap::IndexSet;

pub(super) use self::digits::Compared;
use self::follow::{Followed, Import};
use self::piecewise::{Piece, Piecewise, Source};
use super::builder::Builder;
use super::constant::{Constant, Element};
use super::node::Node;
use super::proto::Graph;
use super::value::{Item, Tensor};

/// The ops that decide, whose results the server cannot compute in any other way.
const DECISIONS: [&str; 8] =
    ["Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal", "Binarizer", "Sign", "ArgMax"];

/// What the server is to compute. Until the inputs are encoded, a test's `operand` and `column` are an input and its element.
enum Asked {
    Tests(Vec<Test>),
    Trees(Vec<Tree>, Vec<f64>),
}

struct Request {
    asked: Asked,
    /// The elements that get digits for it.
    sources: Vec<Source>,
    /// Their values for which it has no answer.
    refused: Vec<Test>,
    loc: Loc,
}

/// The importer's record of all this.
#[derive(Default)]
pub(super) struct Exact {
    /// Whether the inputs are followed. Without that, a comparison is left to the decryptor.
    pub is_on: bool,
    /// By the name of a node's result.
    followed: HashMap<String, Followed>,
    work: usize,
    /// For each input of text: the words that its values 0, 1, 2 and so on stand for.
    words: HashMap<usize, IndexSet<String>>,
    /// By stand-in.
    requests: BTreeMap<Value, Request>,
}

impl Exact {
    pub fn stands_in(&self, value: Value) -> bool {
        self.requests.contains_key(&value)
    }

    pub fn has_stand_ins(&self) -> bool {
        !self.requests.is_empty()
    }
}

/// Imports a graph, with its inputs followed if it has trees, or if it decides and cannot do without.
///
/// Digits are many times as large as numbers. So a comparison that the decryptor can make, or that is part of an
/// activation, is left to those.
pub(super) fn where_needed<T>(graph: &Graph<'_>, import: impl Fn(bool) -> Result<T>) -> Result<T> {
    let has_trees = graph.nodes.iter().any(|node| node.op_type.starts_with("TreeEnsemble"));
    let decides = graph.nodes.iter().any(|node| DECISIONS.contains(&node.op_type) || node.op_type == "Cast");
    import(has_trees).or_else(|why| if decides && !has_trees { import(true) } else { Err(why) })
}

/// Imports a node, and follows the inputs through it.
pub(super) fn import(builder: &mut Builder<'_>, node: &Node<'_>, import: Import<'_>) -> Result<Vec<Item>> {
    let secret = node.inputs.iter().flatten().find(|item| item.is_secret());
    let Some(Item::Tensor(secret)) = secret.filter(|_| builder.exact.is_on) else { return import(builder, node) };
    let results = follow::results(builder, node, import).unwrap_or_default();
    let results: Vec<Followed> =
        results.into_iter().take_while(|own| own.functions.iter().any(Option::is_some)).collect();
    for (at, &name) in node.proto.outputs.iter().enumerate() {
        match results.get(at) {
            Some(followed) => builder.exact.followed.insert(name.into(), followed.clone()),
            None => builder.exact.followed.remove(name),
        };
    }
    let [followed] = &results[..] else { return import(builder, node) };
    let steps: Option<Vec<&Piecewise>> =
        followed.functions.iter().map(|own| own.as_deref().filter(|own| own.is_steps())).collect();
    let decides = DECISIONS.contains(&node.op()) || (node.op() == "Cast" && followed.element == Element::Bool);
    let result = match steps {
        Some(steps) if decides => sum_of_steps(builder, secret, &steps, &followed.shape)?,
        _ => match (import(builder, node), steps) {
            (Ok(items), _) => return Ok(items),
            (Err(_), Some(steps)) => sum_of_steps(builder, secret, &steps, &followed.shape)?,
            // It may be that only comparisons read it.
            (Err(why), None) => {
                let value = builder.stand_in(secret, &followed.shape)?;
                builder.provisional.insert(value, (builder.title.clone(), why));
                builder.tensor(value)
            }
        },
    };
    Ok(vec![Item::Tensor(result.typed(followed.element))])
}

/// A stand-in for what is asked about some functions of the inputs.
fn request(builder: &mut Builder<'_>, x: &Tensor, functions: &[&Piecewise], asked: Asked) -> Result<Tensor> {
    let count = match &asked {
        Asked::Tests(tests) => tests.len(),
        Asked::Trees(_, base) => base.len(),
    };
    let sources = functions.iter().filter_map(|own| own.source).collect();
    let refused = functions.iter().filter(|own| own.source.is_some()).filter_map(|own| own.refusal()).collect();
    let request = Request { asked, sources, refused, loc: builder.loc.clone() };
    let value = builder.stand_in(x, &[count])?;
    builder.exact.requests.insert(value, request);
    Ok(builder.tensor(value))
}

/// A tensor of step functions: each is a number plus some comparisons, each times its step.
fn sum_of_steps(builder: &mut Builder<'_>, x: &Tensor, functions: &[&Piecewise], shape: &[usize]) -> Result<Tensor> {
    let (mut firsts, mut steps): (Vec<f64>, Vec<Vec<(Test, f64)>>) = functions.iter().map(|own| own.steps()).unzip();
    for (first, steps) in firsts.iter_mut().zip(&mut steps) {
        // The opposite test needs no arithmetic.
        if let (1.0, [(test, step @ -1.0)]) = (*first, &mut steps[..]) {
            *test = test.opposite();
            *step = 1.0;
            *first = 0.0;
        }
    }
    let firsts: Tensor = Constant::floats(shape.to_vec(), firsts).into();
    let Some(any) = steps.iter().flatten().next().map(|(test, _)| (test.clone(), 0.0)) else { return Ok(firsts) };
    let most = steps.iter().map(Vec::len).max().unwrap_or(1);
    let padded = [shape, &[most]].concat();
    builder.reserve(&padded)?;
    steps.iter_mut().for_each(|own| own.resize(most, any.clone()));
    let (tests, weights): (Vec<Test>, Vec<f64>) = steps.into_iter().flatten().unzip();

    let truths = request(builder, x, functions, Asked::Tests(tests))?;
    let mut sum = builder.reshape(&truths, &padded)?;
    if weights.iter().any(|&weight| weight != 1.0) {
        sum = builder.emit(TensorOp::Mul, &[&sum, &Constant::floats(padded, weights).into()])?;
    }
    if most > 1 {
        sum = builder.emit(TensorOp::Sum { axes: vec![shape.len()] }, &[&sum])?;
    }
    let sum = builder.reshape(&sum, shape)?;
    let is_zero = firsts.known().is_some_and(|firsts| firsts.uniform() == Some(0.0));
    if is_zero { Ok(sum) } else { builder.emit(TensorOp::Add, &[&sum, &firsts]) }
}

/// The features that a node of trees takes.
pub(super) struct Features {
    tensor: Tensor,
    functions: Vec<Option<Rc<Piecewise>>>,
}

impl Features {
    /// The node's first input. With `refuses_missing`, the client refuses a row in which a feature is NaN.
    pub fn of(builder: &Builder<'_>, node: &Node<'_>, refuses_missing: bool) -> Result<Self> {
        let tensor = node.input(0)?.clone();
        let followed = follow::input(builder, node, 0).filter(|_| builder.exact.is_on).ok_or_else(computed_feature)?;
        let present = |own: Rc<Piecewise>| match refuses_missing {
            true => Rc::new(own.cut(&[], |piece, value| if value.is_nan() { Piece::Refused } else { piece.clone() })),
            false => own,
        };
        Ok(Self { tensor, functions: followed.functions.iter().map(|own| own.clone().map(present)).collect() })
    }

    /// The test of an input that holds where `test` does of the element that its `column` names.
    pub fn pull_back(&self, test: &Test) -> Result<Test> {
        Ok(self.functions[test.column].as_ref().ok_or_else(computed_feature)?.pull_back(test))
    }

    /// `base` plus the leaves of some trees, whose tests have been pulled back and depend on the inputs.
    ///
    /// Every feature gets digits. So the client does not learn which ones the trees read, and new trees may read others.
    pub fn sum_of_leaves(self, builder: &mut Builder<'_>, trees: Vec<Tree>, base: Vec<f64>) -> Result<Tensor> {
        let functions: Vec<&Piecewise> = self.functions.iter().filter_map(Option::as_deref).collect();
        request(builder, &self.tensor, &functions, Asked::Trees(trees, base))
    }

    /// `base` alone, as a secret: one split whose leaves are both zero is added to it.
    pub fn without_splits(self, builder: &mut Builder<'_>, base: Vec<f64>) -> Result<Tensor> {
        let source = self.functions.iter().flatten().find_map(|own| own.source).ok_or_else(computed_feature)?;
        let test = Test { operand: source.input, column: source.element, missing: true, ..Test::default() };
        let tree = Tree { splits: vec![test], children: vec![1, 2], outputs: vec![0], leaves: vec![0.0; 2] };
        self.sum_of_leaves(builder, vec![tree], base)
    }
}

fn computed_feature() -> Diagnostic {
    Diagnostic::new(
        "it splits on a value that the model computes from several encrypted ones, or by a step that is not monotone",
    )
    .help("put only scalers, imputers and encoders before trees, or compute that feature before encryption")
}
