//! The steps that ONNX ops are made of. Each computes its result if the operands are known, or else appends an op.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::rc::Rc;

use chet_dialects::tensor::{LinearMap, TensorOp, broadcast_shapes, constants, evaluate_op, strides};
use chet_dialects::{Categories, Module, Step};
use chet_ir::{Dense, Diagnostic, Loc, Result, Value, bail, ensure};

use super::constant::{Budget, Constant, Data, element_count};
use super::exact::Exact;
use super::masks::{Findings, Switch};
use super::ops::Scaled;
use super::refusal;
use super::trace::Origins;
use super::value::Tensor;

pub(super) struct Builder<'a> {
    /// All arguments are added before the first op.
    pub module: Module,
    /// The layer that ops are being added for.
    pub loc: Loc,
    pub budget: Budget,
    pub folder: Option<&'a Path>,
    pub notices: Vec<String>,
    /// What messages call the node that ops are being added for.
    pub title: Rc<str>,
    /// The values that only stand in for a step of the decryptor.
    pub deferred: HashMap<Value, Deferred>,
    /// The values that only stand in for the indicators of some indices.
    pub lookups: BTreeMap<Value, Lookup>,
    /// The values that only stand in for the flags of missing values.
    pub flags: BTreeMap<Value, Vec<Option<Flagged>>>,
    /// The values that only stand in for a tensor with its missing values filled in.
    pub fills: BTreeMap<Value, Fill>,
    /// What the results of imputers and encoders are of the inputs, which their ops do not show.
    pub origins: HashMap<Value, Origins>,
    /// The values that were taken to be finite throughout, and those that were taken to hold no NaN beyond their flags.
    pub assumed_finite: Vec<Value>,
    pub assumed_present: Vec<Value>,
    /// Values that are right only for one use, which leaves them dead, with the node to refuse if they are not.
    pub provisional: HashMap<Value, (Rc<str>, Diagnostic)>,
    /// The comparisons of inputs, and the values that stand in for their results.
    pub exact: Exact,
    /// For a classifier's scores: the class of each column.
    pub classes: HashMap<Value, Rc<[String]>>,
    /// The values whose elements each hang on one flag of a mask.
    pub switches: HashMap<Value, Switch>,
    pub masks: Findings,
    /// For a softmax whose mask is a finite constant: its scores with that added, which the decryptor can take.
    pub biased: HashMap<Value, Value>,
    /// The values that only stand in for the results of a dynamic quantisation.
    pub scaled: HashMap<Value, Scaled>,
    /// The weights that the module has, by the address of their elements. Each step of a recurrence reads them again.
    weights: HashMap<*const f64, Value>,
    /// Weights that have been transposed, by that address and the permutation: they, and the result.
    transposed: HashMap<(*const f64, Vec<usize>), [Constant; 2]>,
}

/// A step that only the decryptor can take.
pub(super) struct Deferred {
    pub operand: Value,
    pub step: Step,
    /// The names of the classes, if they are text. The step then gives their indices.
    pub names: Option<Rc<[String]>>,
    /// The node to blame if a layer reads the result.
    pub origin: Rc<str>,
}

/// Indices that the client will encrypt one-hot.
pub(super) struct Lookup {
    pub sources: Vec<Source>,
    pub categories: Categories,
    /// The categories, if they are text.
    pub words: Rc<[String]>,
}

/// An element of an input that the client can flag as missing.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Flagged {
    pub input: usize,
    pub element: usize,
}

/// A tensor in which some value takes the place of each that is missing.
pub(super) struct Fill {
    pub operand: Value,
    /// What marks a value as missing, if NaN does not.
    pub marker: Option<f64>,
    /// What is filled in, for each element.
    pub values: Vec<f64>,
    /// For each element that can be missing: whose flag tells that, and what `operand` then holds.
    pub flags: Vec<Option<(Flagged, f64)>>,
}

/// An element of an input, plus a whole number.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub input: usize,
    pub element: usize,
    pub offset: i64,
}

/// From a row-major index of `shape` to an offset, with a stride for each axis.
pub(super) fn offset(index: usize, shape: &[usize], strides: &[usize]) -> usize {
    let axes = shape.iter().zip(strides).rev();
    axes.fold((index, 0), |(rest, offset), (size, stride)| (rest / size, offset + rest % size * stride)).1
}

fn push_constant(module: &mut Module, constant: &Constant, loc: &Loc) -> Result<Value> {
    let value = Dense::new(constant.shape.clone(), constant.to_floats())?;
    module.push(TensorOp::Constant { value }.into(), &[], loc)
}

impl<'a> Builder<'a> {
    pub fn new(folder: Option<&'a Path>) -> Self {
        Self {
            module: Module::default(),
            loc: Loc::default(),
            budget: Budget::new(),
            folder,
            notices: Vec::new(),
            title: "".into(),
            deferred: HashMap::new(),
            lookups: BTreeMap::new(),
            flags: BTreeMap::new(),
            fills: BTreeMap::new(),
            origins: HashMap::new(),
            assumed_finite: Vec::new(),
            assumed_present: Vec::new(),
            provisional: HashMap::new(),
            exact: Exact::default(),
            classes: HashMap::new(),
            switches: HashMap::new(),
            masks: Findings::default(),
            biased: HashMap::new(),
            scaled: HashMap::new(),
            weights: HashMap::new(),
            transposed: HashMap::new(),
        }
    }

    pub fn notice(&mut self, notice: String) {
        const MOST: usize = 100;
        if self.notices.len() < MOST && !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }

    /// Checks that a known tensor of this shape may be computed.
    pub fn reserve(&mut self, shape: &[usize]) -> Result<()> {
        self.budget.spend(element_count(shape)?)
    }

    /// The value of the module that holds these very elements, if one does.
    fn lifted(&self, constant: &Constant) -> Option<Value> {
        let address = constant.address()?;
        let value = *self.weights.get(&address)?;
        let TensorOp::Constant { value: held } = self.definition(value)?.kind.tensor()? else { return None };
        (held.data().as_ptr() == address && held.shape() == constant.shape).then_some(value)
    }

    /// A tensor as a value of the module.
    pub fn lift(&mut self, tensor: &Tensor) -> Result<Value> {
        match tensor {
            Tensor::Secret { value, .. } => Ok(*value),
            Tensor::Known(constant) => {
                if let Some(value) = self.lifted(constant) {
                    return Ok(value);
                }
                self.budget.spend(constant.count())?;
                let values = constant.to_floats();
                if !values.contains(&f64::NEG_INFINITY) {
                    let value = push_constant(&mut self.module, constant, &self.loc)?;
                    self.weights.extend(constant.address().map(|address| (address, value)));
                    return Ok(value);
                }
                // The dialect's constants are finite, so the least number stands in until a softmax takes the mask.
                let finite: Vec<f64> =
                    values.iter().map(|&x| if x == f64::NEG_INFINITY { f64::MIN } else { x }).collect();
                let value =
                    push_constant(&mut self.module, &Constant::floats(constant.shape.clone(), finite), &self.loc)?;
                self.provisional.insert(value, (self.title.clone(), refusal::infinite()));
                Ok(value)
            }
        }
    }

    /// Applies any op of the dialect.
    pub fn emit(&mut self, op: TensorOp, operands: &[&Tensor]) -> Result<Tensor> {
        let Some(secret) = operands.iter().find(|operand| operand.known().is_none()) else {
            return self.fold(op, &operands.iter().filter_map(|operand| operand.known()).collect::<Vec<_>>());
        };
        let values = operands.iter().map(|operand| self.lift(operand)).collect::<Result<Vec<_>>>()?;
        let value = self.module.push(op.into(), &values, &self.loc)?;
        Ok(Tensor::Secret { value, element: secret.element(), shape: self.module.ty(value).shape().into() })
    }

    fn fold(&mut self, op: TensorOp, operands: &[&Constant]) -> Result<Tensor> {
        let (mut scratch, mut values) = (Module::default(), Vec::new());
        for operand in operands {
            self.budget.spend(operand.count())?;
            values.push(push_constant(&mut scratch, operand, &self.loc)?);
        }
        let known = constants(&scratch)?;
        let result = scratch.push(op.into(), &values, &self.loc)?;
        let (shape, op) = (scratch.ty(result).shape().to_vec(), &scratch.ops[values.len()]);
        let terms = LinearMap::of(&scratch, op, &known).map_or(1.0, |map| map.row_length());
        self.budget.spend((element_count(&shape)? as f64 * (1.0 + terms / 16.0)) as usize)?;
        let folded = Constant::floats(shape, &evaluate_op(&scratch, op, &known, &[], 1)?.data[..]);
        let element = operands[0].element;
        let exact = element.is_float() || folded.to_floats().iter().all(|x| x.abs() < 2f64.powi(53));
        ensure!(exact, "it computes an integer past 2^53");
        Ok(folded.cast(element).into())
    }

    /// A result with no elements, which is known whatever it was cut from.
    fn empty(like: &Tensor, shape: Vec<usize>) -> Result<Tensor> {
        element_count(&shape)?;
        Ok(Constant::ints(shape, []).cast(like.element()).into())
    }

    pub fn reshape(&mut self, x: &Tensor, shape: &[usize]) -> Result<Tensor> {
        ensure!(element_count(shape)? == x.count(), "cannot reshape {:?} into {shape:?}", x.shape());
        match x {
            _ if x.shape() == shape => Ok(x.clone()),
            Tensor::Known(constant) => Ok(Constant { shape: shape.to_vec(), ..constant.clone() }.into()),
            Tensor::Secret { .. } => self.emit(TensorOp::Reshape { shape: shape.to_vec() }, &[x]),
        }
    }

    pub fn transpose(&mut self, x: &Tensor, permutation: &[usize]) -> Result<Tensor> {
        let complete = permutation.len() == x.rank() && (0..x.rank()).all(|axis| permutation.contains(&axis));
        ensure!(complete, "{permutation:?} is not a permutation of {} axes", x.rank());
        let permute = |sizes: &[usize]| permutation.iter().map(|&axis| sizes[axis]).collect::<Vec<_>>();
        let (shape, steps) = (permute(x.shape()), permute(&strides(x.shape())));
        match x {
            _ if permutation.is_sorted() => Ok(x.clone()),
            Tensor::Known(constant) => {
                let key = constant.address().map(|address| (address, permutation.to_vec()));
                let earlier = key.as_ref().and_then(|key| self.transposed.get(key));
                if let Some([_, result]) = earlier.filter(|[own, _]| own.shape == constant.shape) {
                    return Ok(Constant { element: constant.element, ..result.clone() }.into());
                }
                self.reserve(&shape)?;
                let result = constant.select(shape.clone(), |index| offset(index, &shape, &steps));
                self.transposed.extend(key.map(|key| (key, [constant.clone(), result.clone()])));
                Ok(result.into())
            }
            Tensor::Secret { .. } => self.emit(TensorOp::Transpose { permutation: permutation.to_vec() }, &[x]),
        }
    }

    /// Makes `axis` `count` long, with position `i` taken from position `source(i)`, which is within the axis.
    pub fn gather(&mut self, x: &Tensor, axis: usize, count: usize, source: impl Fn(usize) -> usize) -> Result<Tensor> {
        let (mut shape, size) = (x.shape().to_vec(), x.shape()[axis]);
        shape[axis] = count;
        if element_count(&shape)? == 0 {
            return Self::empty(x, shape);
        }
        ensure!(size > 0, "it takes elements from an empty tensor");
        self.budget.spend(count)?;
        let indices: Vec<usize> = (0..count).map(source).collect();
        match x {
            _ if indices.iter().copied().eq(0..size) => Ok(x.clone()),
            Tensor::Known(constant) => {
                self.reserve(&shape)?;
                let inner: usize = shape[axis + 1..].iter().product();
                let source = |at: usize| (at / inner / count * size + indices[at / inner % count]) * inner + at % inner;
                Ok(constant.select(shape, source).into())
            }
            Tensor::Secret { .. } => self.emit(TensorOp::Gather { axis, indices }, &[x]),
        }
    }

    /// The shape that all of these tensors broadcast to.
    pub fn common_shape(shapes: &[&[usize]]) -> Result<Vec<usize>> {
        match shapes.iter().try_fold(Vec::new(), |common, shape| broadcast_shapes(&common, shape)) {
            Some(common) => Ok(common),
            None => bail!("the shapes {shapes:?} do not broadcast"),
        }
    }

    /// A known tensor, repeated to a shape that it broadcasts to.
    pub fn spread(&mut self, x: &Constant, shape: &[usize]) -> Result<Constant> {
        self.reserve(shape)?;
        let own = x.shape.iter().zip(strides(&x.shape)).map(|(&size, stride)| if size == 1 { 0 } else { stride });
        let steps: Vec<usize> = std::iter::repeat_n(0, shape.len() - x.shape.len()).chain(own).collect();
        Ok(x.select(shape.to_vec(), |index| offset(index, shape, &steps)))
    }

    /// Repeats a tensor to the shape that it and `shape` broadcast to.
    pub fn broadcast(&mut self, x: &Tensor, shape: &[usize]) -> Result<Tensor> {
        let shape = Self::common_shape(&[x.shape(), shape])?;
        match x {
            _ if element_count(&shape)? == x.count() => self.reshape(x, &shape),
            _ if shape.contains(&0) => Self::empty(x, shape),
            Tensor::Known(constant) => self.spread(constant, &shape).map(Tensor::Known),
            Tensor::Secret { .. } => self.emit(TensorOp::Broadcast { shape }, &[x]),
        }
    }

    /// Joins one or more tensors along an axis of the first.
    pub fn concat(&mut self, parts: &[&Tensor], axis: usize) -> Result<Tensor> {
        let mut shape = parts[0].shape().to_vec();
        let fits =
            |part: &[usize]| part.len() == shape.len() && (0..part.len()).all(|a| a == axis || part[a] == shape[a]);
        if let Some(part) = parts.iter().find(|part| !fits(part.shape())) {
            bail!("cannot join {shape:?} and {:?} along axis {axis}", part.shape());
        }
        shape[axis] = parts.iter().map(|part| part.shape()[axis]).sum();
        let filled: Vec<&Tensor> = parts.iter().copied().filter(|part| part.count() > 0).collect();
        match filled[..] {
            [] => return Self::empty(parts[0], shape),
            [only] => return Ok(only.clone()),
            _ => {}
        }
        let Some(known) = filled.iter().map(|part| part.known()).collect::<Option<Vec<_>>>() else {
            return self.emit(TensorOp::Concat { axis }, &filled);
        };
        self.reserve(&shape)?;
        fn join<T: Copy>(parts: &[impl AsRef<[T]>], rows: usize) -> Vec<T> {
            let mut joined = Vec::new();
            for (row, part) in (0..rows).flat_map(|row| parts.iter().map(move |part| (row, part.as_ref()))) {
                joined.extend_from_slice(&part[row * (part.len() / rows)..][..part.len() / rows]);
            }
            joined
        }
        let rows = shape[..axis].iter().product();
        let ints = known.iter().map(|part| if let Data::Ints(ints) = &part.data { Some(ints) } else { None });
        let (element, data) = match ints.collect::<Option<Vec<_>>>() {
            Some(ints) => (known[0].element, Data::Ints(join(&ints, rows).into())),
            None => {
                let floats: Vec<_> = known.iter().map(|part| part.to_floats()).collect();
                let element = known.iter().map(|part| part.element).find(|element| element.is_float());
                (element.unwrap_or(known[0].element), Data::Floats(join(&floats, rows).into()))
            }
        };
        Ok(Constant { element, shape, data }.into())
    }
}
