//! Predicts the depth of a `tensor` or `ctensor` module, before there are instructions to count.

use chet_dialects::tensor::{Comparisons, LinearMap, OpKind, TensorOp};
use chet_dialects::{Module, Noted, Op, RADIX, Range};
use chet_ir::{Dense, Value};

use super::comparisons::{Stages, error_at};
use super::depth::{Circuit, Depths};
use super::modulus::HEADROOM_BITS;
use super::noise::{DEFAULT_BITS, DEFAULT_WEIGHT_BITS, DIAGONALS_PER_ENTRY, Precision, size_bits};

/// A square's leading coefficient goes into the scale. It is counted up to this many bits either way.
const MAX_FACTOR_BITS: f64 = 10.0;

/// The layers of a module, as the model of depth sees them.
pub(crate) struct Layers<'a> {
    pub module: &'a Module,
    /// By value: the public ones.
    pub constants: &'a [Option<Dense>],
    /// By value.
    pub notes: &'a [Noted],
    /// The degree that is assumed for an activation which has no polynomial yet.
    pub activation_degree: usize,
}

/// Whether an op's own matrix is likely to need a product with plaintexts.
pub(crate) fn has_weights(module: &Module, op: &Op) -> bool {
    match op.kind.tensor() {
        Some(
            TensorOp::Conv { .. } | TensorOp::ConvTranspose { .. } | TensorOp::MatMul | TensorOp::BatchNorm { .. },
        ) => true,
        Some(TensorOp::AvgPool { pads, .. }) => pads.iter().any(|&pad| pad > 0),
        Some(TensorOp::Mul) => op.operands.iter().any(|&x| !module.ty(x).is_secret() && module.ty(x).elements() > 1),
        _ => false,
    }
}

impl<'a> Layers<'a> {
    /// For a module whose activations have become polynomials.
    pub fn new(module: &'a Module, constants: &'a [Option<Dense>], notes: &'a [Noted]) -> Self {
        Self { module, constants, notes, activation_degree: 0 }
    }

    /// The depths before kernels are chosen.
    pub fn guess(&self, fused: &dyn Fn(Value) -> bool) -> Depths {
        let mut weighted = vec![false; self.module.value_count()];
        for op in self.module.ops.iter().filter(|op| !op.results.is_empty()) {
            let absorbs_weights = op.operands.iter().any(|&x| fused(x) && weighted[x.index()]);
            weighted[op.results[0].index()] = has_weights(self.module, op) || absorbs_weights;
        }
        self.depths(&|value| usize::from(weighted[value.index()] && !fused(value)))
    }

    /// `products` gives the products with weights, one after another, in the op that defines a value.
    pub fn depths(&self, products: &dyn Fn(Value) -> usize) -> Depths {
        Depths::of(self.module, &Estimate { layers: self, products })
    }
}

struct Estimate<'a> {
    layers: &'a Layers<'a>,
    products: &'a dyn Fn(Value) -> usize,
}

impl Estimate<'_> {
    fn size(&self, value: Value) -> f64 {
        size_bits(self.layers.notes[value.index()].range.map_or(1.0, Range::magnitude))
    }

    fn linear(&self, op: &Op, x: Value) -> f64 {
        let Layers { module, constants, notes, .. } = *self.layers;
        let products = (self.products)(op.results[0]);
        if products == 0 {
            return 0.0;
        }
        let entries = LinearMap::of(module, op, constants).map_or(1.0, |map| map.row_length());
        let precision = Precision::of(&op.notes, &notes[x.index()]);
        let weight_bits = precision.plaintext_bits(DIAGONALS_PER_ENTRY * entries as usize);
        products as f64 * weight_bits.unwrap_or(DEFAULT_WEIGHT_BITS)
    }

    fn comparison(&self, op: &Op, comparisons: Comparisons<'_>, x: Value) -> f64 {
        let result = op.results[0];
        let stages = Stages::new(comparisons, error_at(self.floor(result)), 1);
        let gather = (self.products)(result) as f64 * stages.gather.weight_bits(RADIX, 1.0);
        // The kernel raises its operands' scale to what it needs.
        gather + stages.growth(comparisons) + (stages.select.operand_bits() - self.floor(x)).max(0.0)
    }

    fn polynomial(&self, kind: &TensorOp, x: Value) -> f64 {
        let degree = match kind {
            TensorOp::Poly { coefficients } if kind.degree() == 2 => {
                return self.floor(x) - coefficients[2].abs().log2().clamp(-MAX_FACTOR_BITS, MAX_FACTOR_BITS);
            }
            TensorOp::Activation { .. } => self.layers.activation_degree,
            _ => kind.degree(),
        };
        // The operand is brought within ±1, and each level then multiplies by a value of that precision.
        let levels = f64::from(degree.max(1).ilog2() + 1);
        levels * (self.floor(x) + self.size(x) + 1.0) + self.size(x)
    }
}

impl Circuit for Estimate<'_> {
    fn floor(&self, value: Value) -> f64 {
        self.layers.notes[value.index()].bits.unwrap_or(DEFAULT_BITS)
    }

    fn growth(&self, op: &Op, _: Value) -> Option<f64> {
        let module = self.layers.module;
        let last = *op.operands.iter().rfind(|&&x| module.ty(x).is_secret())?;
        Some(match OpKind::of(module, op)? {
            OpKind::Linear => self.linear(op, last),
            OpKind::Slotwise => self.polynomial(op.kind.tensor()?, last),
            OpKind::Comparison => self.comparison(op, Comparisons::of(op.kind.tensor()?)?, last),
            // An op that is still to be decomposed takes at least a product.
            OpKind::Bilinear | OpKind::Decomposed => self.floor(last),
        })
    }

    fn exits(&self) -> Vec<(Value, f64)> {
        let results = self.layers.module.results.iter().map(|(value, _)| *value);
        results.map(|value| (value, self.floor(value) + self.size(value) + HEADROOM_BITS)).collect()
    }
}
