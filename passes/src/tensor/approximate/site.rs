//! An activation that is to be replaced: the domain that it needs, and its fits.

use std::collections::BTreeMap;

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Module, Op, Range};
use chet_ir::{Diagnostic, Result, Value};
use indexmap::IndexSet;
use rustc_hash::FxHashMap;

use super::domain::domains;
use super::fit::{Fit, fit};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;

/// A function that passes this on its domain is taken to overflow.
const MAX_VALUE: f64 = 1e100;
/// The parts of a domain in which its inputs are counted...
const BINS: usize = 256;
/// ...or, to save memory, where there are more than this many domains...
const MANY_DOMAINS: usize = 1024;
/// ...this many.
const FEW_BINS: usize = 16;
/// The share of a fit's weight that is spread over the whole domain.
const SPREAD: f64 = 0.25;
/// The same at a kink, where the error falls so slowly with the degree that little can be spared for rare inputs.
const KINK_SPREAD: f64 = 0.02;
/// A parabola is written in monomials unless its domain lies this many half widths from zero, where they would cancel.
const MAX_SHIFT: f64 = 4.0;

pub(super) fn is_activation(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Activation { .. }))
}

pub(super) struct Site {
    /// The index of the op.
    pub op: usize,
    pub result: Value,
    /// The gain of the result.
    pub gain: f64,
    function: (Function, f64, f64),
    pub domain: Range,
    density: Vec<f64>,
    fits: BTreeMap<usize, Fit>,
}

impl Site {
    /// Every activation, each of which is of a secret value. `margin` is that of [`domains`].
    pub fn all(
        module: &Module,
        network: &Network,
        calibration: &Calibration<'_>,
        gains: &[f64],
        margin: f64,
    ) -> Result<Vec<Self>> {
        let activations = || module.ops.iter().enumerate().filter(|(_, op)| is_activation(op));
        let values = Vec::from_iter(activations().map(|(_, op)| op.operands[0]).collect::<IndexSet<_>>());
        let domains = domains(network, calibration, &values, margin);
        let inputs: FxHashMap<Value, (usize, Range)> =
            values.into_iter().zip(domains.into_iter().enumerate()).collect();
        let mut sites = Vec::new();
        for (at, op) in activations() {
            let Some(&TensorOp::Activation { function, alpha, beta }) = op.kind.tensor() else { continue };
            let ((_, domain), result) = (inputs[&op.operands[0]], op.results[0]);
            if [domain.low, domain.high]
                .iter()
                .any(|&x| function.apply(x, alpha, beta).abs().total_cmp(&MAX_VALUE).is_gt())
            {
                let error = Diagnostic::new(format!("{function} overflows on inputs from {domain}"));
                return Err(module.error_at(&op.loc, error.help("scale its input down, or narrow the input range")));
            }
            let (function, gain) = ((function, alpha, beta), gains[result.index()]);
            sites.push(Self { op: at, result, gain, function, domain, density: Vec::new(), fits: BTreeMap::new() });
        }
        let bins = if inputs.len() <= MANY_DOMAINS { BINS } else { FEW_BINS };
        let start = || vec![0u64; inputs.len() * bins];
        let parts = network.share(&calibration.samples, start, |counts, run, _, chunk| {
            run.forward(chunk, |value, tensor| {
                let Some(&(at, domain)) = inputs.get(&value) else { return };
                let stretch = bins as f64 / (domain.high - domain.low);
                let bin = |x: &f64| (((x - domain.low) * stretch) as usize).min(bins - 1);
                tensor.iter().flat_map(|x| &x.0[..chunk.len()]).for_each(|x| counts[at * bins + bin(x)] += 1);
            });
        });
        for site in &mut sites {
            let at = inputs[&module.ops[site.op].operands[0]].0;
            let count = |bin: usize| parts.iter().map(|counts| counts[at * bins + bin]).sum::<u64>() as f64;
            let symmetric = site.domain.low == -site.domain.high;
            let counts: Vec<f64> =
                (0..bins).map(|bin| count(bin) + if symmetric { count(bins - 1 - bin) } else { 0.0 }).collect();
            let total: f64 = counts.iter().sum();
            site.density = counts.iter().map(|count| count / total).collect();
        }
        Ok(sites)
    }

    pub fn function(&self) -> Function {
        self.function.0
    }

    pub fn fit(&mut self, degree: usize) -> &Fit {
        use Function::*;
        let (function, alpha, beta) = self.function;
        let has_kink = matches!(function, Relu | LeakyRelu | Abs | Clip | HardSigmoid | HardSwish | Selu);
        let spread = if has_kink { KINK_SPREAD } else { SPREAD };
        let new = || fit(|x| function.apply(x, alpha, beta), self.domain, &self.density, spread, degree);
        self.fits.entry(degree).or_insert_with(new)
    }

    /// The op that stands for the activation.
    pub fn replacement(&mut self, degree: usize) -> TensorOp {
        let (coefficients, domain) = (self.fit(degree).coefficients.clone(), self.domain);
        let (stretch, shift) =
            (2.0 / (domain.high - domain.low), (domain.low + domain.high) / (domain.low - domain.high));
        if coefficients.len() > 3 || (coefficients.len() == 3 && shift.abs() > MAX_SHIFT) {
            return TensorOp::Chebyshev { coefficients, domain };
        }
        let [c, b, a] = [0, 1, 2].map(|at| coefficients.get(at).copied().unwrap_or(0.0));
        let monomials =
            [c - a + (b + 2.0 * a * shift) * shift, (b + 4.0 * a * shift) * stretch, 2.0 * a * stretch * stretch];
        TensorOp::Poly { coefficients: monomials[..coefficients.len()].to_vec() }
    }
}
