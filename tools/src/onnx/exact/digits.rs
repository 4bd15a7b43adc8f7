//! Gives the inputs their digits, and turns the stand-ins of comparisons into ops on those.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use chet_dialects::tensor::{Bound, TensorOp, Test};
use chet_dialects::{Digits, Float, OneHot};
use chet_ir::{Result, Value};
use indexmap::{IndexMap, IndexSet};

use super::{Asked, Request};
use crate::onnx::builder::Builder;
use crate::onnx::value::Tensor;

/// Up to this size a float32 holds every whole number.
const WHOLE_IN_SINGLE: f64 = (1u64 << f32::MANTISSA_DIGITS) as f64;

/// The comparisons that a module's results depend on.
pub(in crate::onnx) struct Compared {
    requests: BTreeMap<Value, Request>,
    float: Float,
    /// For each input: the elements that get digits, and the values that are refused.
    inputs: Vec<(BTreeSet<usize>, Vec<Test>)>,
    words: HashMap<usize, IndexSet<String>>,
}

fn tests_of(request: &mut Request) -> impl Iterator<Item = &mut Test> {
    let (tests, trees) = match &mut request.asked {
        Asked::Tests(tests) => (&mut tests[..], &mut [][..]),
        Asked::Trees(trees, _) => (&mut [][..], &mut trees[..]),
    };
    tests.iter_mut().chain(trees.iter_mut().flat_map(|tree| &mut tree.splits))
}

/// Moves each bound of a test. Two that then meet cancel.
fn move_bounds(test: &mut Test, moved: impl Fn(f64) -> f64) {
    let mut bounds: Vec<Bound> = Vec::new();
    for bound in test.bounds.iter().map(|bound| Bound(moved(bound.0) + 0.0)) {
        if bounds.pop_if(|last| *last == bound).is_none() {
            bounds.push(bound);
        }
    }
    test.bounds = bounds;
}

impl Compared {
    /// Takes the live requests from the builder.
    pub fn take(builder: &mut Builder<'_>, live: &[bool]) -> Self {
        let mut requests = std::mem::take(&mut builder.exact.requests);
        requests.retain(|value, _| live[value.index()]);
        let is_whole = |test: &Test| builder.module.args[test.operand].1.whole;
        let mut inputs = vec![(BTreeSet::new(), Vec::new()); builder.module.args.len()];
        let mut float = Float::Single;
        for request in requests.values_mut() {
            for test in tests_of(request) {
                if is_whole(test) {
                    move_bounds(test, f64::ceil);
                }
                // Float32 will do if it rounds no value across a bound.
                let is_kept = |&Bound(bound): &Bound| {
                    bound as f32 != bound.next_down() as f32 || (is_whole(test) && bound.abs() < WHOLE_IN_SINGLE)
                };
                if !test.bounds.iter().all(is_kept) {
                    float = Float::Double;
                }
            }
            for mut test in request.refused.drain(..) {
                if is_whole(&test) {
                    move_bounds(&mut test, f64::ceil);
                }
                inputs[test.operand].1.push(Test { operand: 0, ..test });
            }
            request.sources.iter().for_each(|source| _ = inputs[source.input].0.insert(source.element));
        }
        for (_, refused) in &mut inputs {
            refused.sort_by_key(|test| test.column);
            refused.dedup();
        }
        if float == Float::Single {
            requests.values_mut().flat_map(tests_of).for_each(|test| move_bounds(test, |bound| (bound as f32).into()));
        }
        Self { requests, float, inputs, words: std::mem::take(&mut builder.exact.words) }
    }

    /// The words that comparisons know in an input of text. They keep their numbers.
    pub fn words(&self, input: usize) -> IndexSet<String> {
        self.words.get(&input).filter(|_| !self.inputs[input].0.is_empty()).cloned().unwrap_or_default()
    }

    /// The digits of an input whose encoding is otherwise complete, if it is compared.
    pub fn digits(&self, input: usize, one_hot: &OneHot) -> Option<Digits> {
        let (elements, refused) = Some(&self.inputs[input]).filter(|(elements, _)| !elements.is_empty())?;
        let padding = |size: usize| size.next_multiple_of(self.float.block()) - size;
        Some(Digits {
            elements: elements.iter().copied().collect(),
            float: self.float,
            before: padding(one_hot.digits_start()),
            after: padding(one_hot.size() - one_hot.digits_start()),
            refused: refused.clone(),
        })
    }

    /// Appends the ops to a module that has just got its arguments, and returns the tensor for each stand-in.
    /// One `compare` makes all plain comparisons, as they can share its ciphertexts.
    pub fn emit(self, builder: &mut Builder<'_>) -> Result<HashMap<Value, Tensor>> {
        let float = self.float;
        let mut operands = Vec::new();
        // For each element of an input: its operand and its column.
        let mut places = HashMap::new();
        for (input, (arg, port)) in builder.module.args.iter().enumerate() {
            let Some((one_hot, digits)) = port.one_hot.as_ref().and_then(|own| Some((own, own.digits.as_ref()?)))
            else {
                continue;
            };
            let first = (one_hot.digits_start() + digits.before) / float.block();
            places.extend(
                digits.elements.iter().zip(first..).map(|(&at, column)| ((input, at), (operands.len(), column))),
            );
            operands.push(builder.tensor(*arg));
        }
        let operands: Vec<&Tensor> = operands.iter().collect();

        let mut tensors = HashMap::new();
        let mut plain = Vec::new();
        for (value, mut request) in self.requests {
            tests_of(&mut request).for_each(|test| (test.operand, test.column) = places[&(test.operand, test.column)]);
            builder.loc = request.loc;
            match request.asked {
                Asked::Tests(tests) => plain.push((value, tests)),
                Asked::Trees(trees, base) => {
                    let op = TensorOp::Trees { trees: trees.into(), base: base.into(), float };
                    tensors.insert(value, builder.emit(op, &operands)?);
                }
            }
        }
        let key = |test: &Test| {
            let bound = test.bounds.first().map(|bound| bound.0.to_bits());
            (test.operand, test.column, bound, test.negated, test.missing)
        };
        let distinct: IndexMap<_, &Test> =
            plain.iter().flat_map(|(_, tests)| tests).map(|test| (key(test), test)).collect();
        if !distinct.is_empty() {
            let tests = distinct.values().map(|&test| test.clone()).collect();
            let all = builder.emit(TensorOp::Compare { tests, float }, &operands)?;
            for (value, tests) in &plain {
                let place = |at: usize| distinct.get_index_of(&key(&tests[at])).unwrap_or_default();
                tensors.insert(*value, builder.gather(&all, 0, tests.len(), place)?);
            }
        }
        Ok(tensors)
    }
}
