//! Tensors each of whose elements is one of two known numbers, by an encrypted flag.

use chet_ir::{Result, Value};

use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::Node;
use crate::onnx::value::{Item, Tensor};
use crate::onnx::{ops, refusal};

/// The place of an element that no flag changes.
const NOWHERE: f64 = -1.0;

/// An encrypted tensor of zeros and ones.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::onnx) struct Flags {
    pub value: Value,
    /// The input that it comes from, if that is taken for a mask.
    pub input: Option<usize>,
    /// Whether it is that input itself.
    pub is_input: bool,
}

/// A constant is a switch with no flags. The three tensors have one shape.
#[derive(Clone)]
pub(in crate::onnx) struct Switch {
    pub flags: Option<Flags>,
    /// The row-major position of each element's flag.
    pub places: Constant,
    /// The elements where their flags are zero.
    pub off: Constant,
    /// The elements where their flags are one.
    pub on: Constant,
}

/// The smallest tensor that broadcasts to this one. An element that `is_free` may stand for any value.
fn compact(tensor: &Constant, is_free: impl Fn(f64) -> bool) -> Constant {
    let mut shape = tensor.shape.clone();
    let mut data = tensor.to_floats().to_vec();
    for axis in (0..shape.len()).filter(|&axis| tensor.shape[axis] > 1) {
        let inner: usize = shape[axis + 1..].iter().product();
        let blocks = data.chunks(inner * shape[axis]);
        let shared = blocks.flat_map(|block| (0..inner).map(move |at| block[at..].iter().step_by(inner))).map(|run| {
            let first = run.clone().next().copied();
            let mut bound = run.filter(|&&x| !is_free(x));
            bound.next().map_or(first, |&first| bound.all(|&x| x == first).then_some(first))
        });
        if let Some(shared) = shared.collect() {
            data = shared;
            shape[axis] = 1;
        }
    }
    Constant::floats(shape, data)
}

/// The results of a node whose inputs are all known.
fn folded(builder: &mut Builder<'_>, node: &Node<'_>, inputs: Vec<Option<Item>>) -> Option<Vec<Constant>> {
    let node = node.reading(inputs);
    let results = ops::find(&node).ok()?.run(builder, &node).ok()?;
    results
        .iter()
        .map(|item| if let Item::Tensor(Tensor::Known(own)) = item { Some(own.clone()) } else { None })
        .collect()
}

impl Switch {
    fn new(flags: Option<Flags>, places: &Constant, off: Constant, on: Constant) -> Self {
        let [places, offs, ons] = [places, &off, &on].map(Constant::to_floats);
        let varies = |at: usize| offs[at] != ons[at] && !(offs[at].is_nan() && ons[at].is_nan());
        let places: Vec<f64> = (0..places.len()).map(|at| if varies(at) { places[at] } else { NOWHERE }).collect();
        let flags = flags.filter(|_| places.iter().any(|&place| place != NOWHERE));
        Self { flags, places: Constant::floats(off.shape.clone(), places), off, on }
    }

    pub fn constant(constant: Constant) -> Self {
        let places = Constant::floats(constant.shape.clone(), vec![NOWHERE; constant.count()]);
        Self { flags: None, places, off: constant.clone(), on: constant }
    }

    /// A tensor as a switch, if it is one or is known.
    pub fn of(builder: &Builder<'_>, x: &Tensor) -> Option<Self> {
        let Some(value) = x.value() else { return x.known().cloned().map(Self::constant) };
        let switch = builder.switches.get(&value)?;
        Some(Self { off: switch.off.cast(x.element()), on: switch.on.cast(x.element()), ..switch.clone() })
    }

    /// Notes that a tensor is its own flags.
    pub fn start(builder: &mut Builder<'_>, x: &Tensor, flags: Flags) -> Result<()> {
        let [off, on] = [0.0, 1.0].map(|value| builder.spread(&Constant::floats(Vec::new(), [value]), x.shape()));
        let places = Constant::floats(x.shape().to_vec(), Vec::from_iter((0..x.count()).map(|place| place as f64)));
        builder.switches.insert(flags.value, Self { flags: Some(flags), places, off: off?, on: on? });
        Ok(())
    }

    pub fn shape(&self) -> &[usize] {
        &self.off.shape
    }

    /// Whether some element can have such a value.
    pub fn any(&self, holds: impl Fn(f64) -> bool) -> bool {
        [&self.off, &self.on].iter().any(|side| side.to_floats().iter().any(|&x| holds(x)))
    }

    pub fn is_truth(&self) -> bool {
        !self.any(|x| x != 0.0 && x != 1.0)
    }

    /// A switch on the same flags. `value` is given the position of an element, its own value, and its value if its
    /// flag were the other.
    pub fn with_values(&self, value: impl Fn(usize, f64, f64) -> f64) -> Self {
        let [off, on] = [&self.off, &self.on].map(Constant::to_floats);
        let side = |own: &[f64], other: &[f64]| {
            Constant::floats(
                self.shape().to_vec(),
                Vec::from_iter((0..own.len()).map(|at| value(at, own[at], other[at]))),
            )
        };
        Self::new(self.flags, &self.places, side(&off, &on), side(&on, &off))
    }

    pub fn map(&self, change: impl Fn(f64) -> f64) -> Self {
        self.with_values(|_, own, _| change(own))
    }

    pub fn reshaped(&self, shape: &[usize]) -> Self {
        let part = |part: &Constant| Constant { shape: shape.to_vec(), ..part.clone() };
        Self { flags: self.flags, places: part(&self.places), off: part(&self.off), on: part(&self.on) }
    }

    /// It, repeated to the shape that it and `shape` broadcast to.
    pub fn broadcast(&self, builder: &mut Builder<'_>, shape: &[usize]) -> Result<Self> {
        let shape = Builder::common_shape(&[self.shape(), shape])?;
        let [places, off, on] = [&self.places, &self.off, &self.on].map(|part| builder.spread(part, &shape));
        Ok(Self { flags: self.flags, places: places?, off: off?, on: on? })
    }

    /// The flags and the places of an elementwise result of this shape, unless some element reads two flags.
    fn shared(
        builder: &mut Builder<'_>,
        operands: &[&Self],
        shape: &[usize],
    ) -> Result<Option<(Option<Flags>, Constant)>> {
        let flags = operands.iter().find_map(|operand| operand.flags);
        builder.reserve(shape)?;
        let mut places = vec![NOWHERE; shape.iter().product()];
        for operand in operands.iter().filter(|operand| operand.flags.is_some()) {
            let fits = Builder::common_shape(&[operand.shape(), shape]).is_ok_and(|common| common == shape);
            if operand.flags != flags || !fits {
                return Ok(None);
            }
            for (place, &own) in places.iter_mut().zip(&*builder.spread(&operand.places, shape)?.to_floats()) {
                if own != NOWHERE && *place != NOWHERE && own != *place {
                    return Ok(None);
                }
                *place = place.max(own);
            }
        }
        Ok(Some((flags, Constant::floats(shape.to_vec(), places))))
    }

    /// A function of the elements of two switches, unless some element would read two flags.
    pub fn zip(&self, builder: &mut Builder<'_>, other: &Self, join: impl Fn(f64, f64) -> f64) -> Result<Option<Self>> {
        let a = self.broadcast(builder, other.shape())?;
        let b = other.broadcast(builder, self.shape())?;
        let side = |a: &Constant, b: &Constant| {
            let values: Vec<f64> = a.to_floats().iter().zip(&*b.to_floats()).map(|(&a, &b)| join(a, b)).collect();
            Constant::floats(a.shape.clone(), values)
        };
        let shared = Self::shared(builder, &[&a, &b], a.shape())?;
        Ok(shared.map(|(flags, places)| Self::new(flags, &places, side(&a.off, &b.off), side(&a.on, &b.on))))
    }

    /// It, with a constant after each run along its last axis.
    pub fn padded(&self, builder: &mut Builder<'_>, count: usize, value: f64) -> Result<Self> {
        let last = self.shape().len() - 1;
        let shape = [&self.shape()[..last], &[count]].concat();
        let rest = Self::constant(builder.spread(&Constant::floats(Vec::new(), [value]), &shape)?);
        let mut join = |a: &Constant, b: &Constant| -> Result<Constant> {
            let joined = builder.concat(&[&a.clone().into(), &b.clone().into()], last)?;
            Ok(joined.known().expect("both parts are known").clone())
        };
        let places = join(&self.places, &rest.places)?;
        Ok(Self { flags: self.flags, places, off: join(&self.off, &rest.off)?, on: join(&self.on, &rest.on)? })
    }

    /// Runs a node that moves elements, or computes each from its own, on the values for both states of the flags.
    pub fn of_node(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Option<Vec<Self>>> {
        let is_switch = |x: &Tensor| x.value().is_some_and(|value| builder.switches.contains_key(&value));
        let is_elementwise = ops::is_elementwise(node.proto);
        let is_data = |at: usize| match node.op() {
            "CastLike" => at == 0,
            _ => is_elementwise || ops::moves(node.proto, at) == Some(true),
        };
        let positions = 0..node.inputs.len();
        if !positions.clone().any(|at| is_data(at) && node.operand(at).is_ok_and(is_switch)) {
            return Ok(None);
        }
        let mut operands = Vec::new();
        for at in positions {
            let switch = node.operand(at).ok().filter(|_| is_data(at)).and_then(|x| Self::of(builder, x));
            if switch.is_none() && node.op() != "CastLike" && node.item(at).is_some_and(Item::is_secret) {
                return Ok(None);
            }
            operands.push(switch);
        }
        let mut side = |part: fn(&Self) -> &Constant| {
            let own = |switch: &Option<Self>| Some(Item::Tensor(part(switch.as_ref()?).clone().into()));
            folded(
                builder,
                node,
                operands.iter().zip(&node.inputs).map(|(switch, item)| own(switch).or(item.clone())).collect(),
            )
        };
        let (Some(off), Some(on)) = (side(|switch| &switch.off), side(|switch| &switch.on)) else { return Ok(None) };
        let moved = if is_elementwise { None } else { side(|switch| &switch.places) };

        let operands: Vec<&Self> = operands.iter().flatten().collect();
        let flags = operands.iter().find_map(|operand| operand.flags);
        let places = match moved {
            _ if operands.iter().any(|operand| operand.flags.is_some() && operand.flags != flags) => None,
            None if is_elementwise => Self::shared(builder, &operands, &off[0].shape)?.map(|(_, places)| vec![places]),
            moved => moved,
        };
        if compares_numbers(node, &operands) {
            builder.masks.numbers.extend(flags.and_then(|flags| flags.input));
        }
        let result = |(places, (off, on))| Self::new(flags, &places, off, on);
        Ok(places.map(|places| places.into_iter().zip(off.into_iter().zip(on)).map(result).collect()))
    }

    /// The smallest constant that broadcasts to its values, if it has no flags.
    pub fn compacted(&self) -> Constant {
        compact(&self.off, |_| false)
    }

    /// Appends the ops that compute it. They stay dead if only other switches and a softmax read it.
    pub fn tensor(&self, builder: &mut Builder<'_>) -> Result<Tensor> {
        let Some(flags) = self.flags else { return Ok(self.off.clone().into()) };
        let all = builder.tensor(flags.value);
        let result = if self.any(|x| !x.is_finite()) {
            let value = builder.stand_in(&all, self.shape())?;
            builder.provisional.insert(value, (builder.title.clone(), refusal::infinite()));
            builder.tensor(value)
        } else {
            let places = compact(&self.places, |place| place == NOWHERE);
            let read = places.to_floats();
            let flat = builder.reshape(&all, &[all.count()])?;
            let own = builder.gather(&flat, 0, read.len(), |at| read[at].max(0.0) as usize)?;
            let own = builder.reshape(&own, &places.shape)?;
            let [off, on] = [&self.off, &self.on].map(|side| Tensor::from(compact(side, |_| false)));
            let chosen = ops::blend(builder, &own, &on, &off)?;
            builder.broadcast(&chosen, self.shape())?
        };
        let real = Self { off: self.off.cast(Element::Double), on: self.on.cast(Element::Double), ..self.clone() };
        builder.switches.extend(result.value().map(|value| (value, real)));
        Ok(result.typed(self.off.element))
    }
}

/// Whether a node compares flags as it would compare lengths or measurements, which are not all zero or one.
fn compares_numbers(node: &Node<'_>, operands: &[&Switch]) -> bool {
    let is_ordering = node.op().starts_with("Less") || node.op().starts_with("Greater");
    let Some(flags) = operands.iter().find(|operand| operand.flags.is_some() && operand.is_truth()) else {
        return false;
    };
    let has_others = operands.iter().any(|operand| operand.any(|x| !(0.0..=1.0).contains(&x)));
    (is_ordering && flags.off.element.is_float()) || ((is_ordering || node.op() == "Equal") && has_others)
}
