//! Random unplaced `hisa` programs, whose additions join values of every depth and scale.

use chet_backend_heaan::{ParametersLiteral, RingKind};
use chet_dialects::hisa::{Ct, HisaOp, Params, Ring, Scale, Term};
use chet_dialects::{Module, Port, Type};
use chet_ir::{Loc, Sparse};
use rand::Rng;
use rand::rngs::StdRng;

pub const SLOTS: usize = 8;

fn vector(rng: &mut StdRng) -> Sparse {
    Sparse::from_values(&[(); SLOTS].map(|()| rng.random_range(-1.0..1.0))).unwrap()
}

pub fn random(rng: &mut StdRng) -> Module {
    use HisaOp::*;
    let (mut module, loc) = (Module::default(), Loc::default());
    module.header.slots = Some(SLOTS);
    let mut values: Vec<_> = (0..2).map(|_| module.add_arg(Type::Ct(Ct::default()), Port::default())).collect();
    for _ in 0..rng.random_range(1..14) {
        let a = values[rng.random_range(values.len().saturating_sub(2)..values.len())];
        let b = values[rng.random_range(0..values.len())];
        let (by, value, scale) = (rng.random_range(0..SLOTS), rng.random_range(-1.5..1.5), Scale::ONE);
        let plain = module.push(Encode { values: Some(vector(rng)) }.into(), &[], &loc).unwrap();
        let (op, operands) = match rng.random_range(0..12) {
            0 | 1 => (Add, vec![a, b]),
            2 => (Sub, vec![b, a]),
            3 | 4 => (Mul, vec![a, b]),
            5 => (MulPlain, vec![a, plain]),
            6 => (SubPlain, vec![a, plain]),
            7 => (MulScalar { value: [value, 0.0, 2.0, 1e-7][by / 2], scale }, vec![a]),
            8 => (AddScalar { value }, vec![a]),
            9 => (RotRight { by }, vec![a]),
            10 => (WeightedSum { weights: vec![value, 0.3], scale }, vec![a, b]),
            _ => {
                let terms =
                    (0..3).map(|at| Term { output: 0, giant: by * at, input: at % 2, baby: at, weights: vector(rng) });
                (Linear { outputs: 1, scale, terms: terms.collect(), horner: false }, vec![a, b])
            }
        };
        values.push(module.push(op.into(), &operands, &loc).unwrap());
    }
    module.results =
        [values[values.len() - 1], values[values.len() / 2]].map(|value| (value, Port::default())).to_vec();
    module
}

/// A chain of primes that was not made for any program.
pub fn params() -> Params {
    let sizes: Vec<f64> = (0..18).map(|at| [45.0, 33.0, 40.0][at % 3]).collect();
    let literal = ParametersLiteral::from_sizes(RingKind::Real, 15, &sizes, &[49.0, 49.0]).unwrap();
    let (primes, special) = (literal.data_primes, literal.special_primes);
    Params {
        ring: Ring::Real,
        log_n: 15,
        security: 128,
        primes,
        special,
        digits: vec![],
        modulus_bits: None,
        tiers: Vec::new(),
        bootstrap: None,
    }
}
