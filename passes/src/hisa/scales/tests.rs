//! Checks placements of random circuits against the verifier, their floors, their levels and plain arithmetic.

use chet_dialects::hisa::{Ct, HisaOp, Params, Ring, Scale};
use chet_dialects::{Module, Port, Rescaling, Type};
use chet_ir::{Loc, Value};
use chet_runtime::{Backend, Session};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Modulus, Placer, PowersOfTwo, Primes};
use crate::hisa::levels::Levels;
use crate::model::modulus::MAX_PRIME_BITS;
use crate::options::Options;

const INPUT: [f64; 4] = [0.9, -0.7, 0.3, -1.0];
const LOG_N: usize = 16;

fn start() -> (Module, Value) {
    let mut module = Module::default();
    module.header.slots = Some(INPUT.len());
    let x = module.add_arg(Type::Ct(Ct::default()), Port { bits: Some(36.0), ..Port::default() });
    (module, x)
}

/// A circuit, and what it gives for `INPUT`. Its values stay within ±1.
fn circuit(seed: u64) -> (Module, Vec<f64>) {
    let mut random = StdRng::seed_from_u64(seed);
    let (mut module, x) = start();
    let mut values = vec![(x, INPUT.to_vec())];
    for _ in 0..random.random_range(1..12) {
        let (a, first) = values[values.len() - 1].clone();
        let (b, second) = values[random.random_range(0..values.len())].clone();
        let weight = random.random_range(0.1..0.5);
        let each = |f: &dyn Fn(f64, f64) -> f64| first.iter().zip(&second).map(|(a, b)| f(*a, *b)).collect();
        let mut push = |op: HisaOp, operands: &[Value]| module.push(op.into(), operands, &Loc::default()).unwrap();
        values.push(match random.random_range(0..4) {
            0 => (push(HisaOp::Mul, &[a, b]), each(&|a, b| a * b)),
            1 => {
                let op = HisaOp::WeightedSum { weights: vec![weight, -0.5], scale: Scale::ONE };
                (push(op, &[a, b]), each(&|a, b| weight * a - 0.5 * b))
            }
            2 => {
                let sum = push(HisaOp::Sub, &[a, b]);
                (push(HisaOp::MulScalar { value: weight, scale: Scale::ONE }, &[sum]), each(&|a, b| weight * (a - b)))
            }
            _ => (push(HisaOp::RotLeft { by: 1 }, &[a]), (0..4).map(|at| first[(at + 1) % 4]).collect()),
        });
        module.ops.last_mut().unwrap().notes.bits = Some(f64::from(random.random_range(33..44)));
    }
    let (result, wanted) = values.pop().unwrap();
    module.results.push((result, Port::default()));
    (module, wanted)
}

fn growing(slack: f64) -> Primes {
    Primes::growing(LOG_N, Rescaling { largest: MAX_PRIME_BITS, slack, fold_slack: 0.0 })
}

fn levels(module: &Module) -> Levels {
    Levels::of(module, &Options::default()).unwrap()
}

fn check<M: Modulus>(placer: Placer<'_, M>, params: Params, wanted: &[f64]) {
    let mut placed = placer.module.clone();
    placer.finish(params).apply(&mut placed).unwrap();
    placed.verify().unwrap();
    let session = Session::load(&placed, &chet_runtime::Options::new(Backend::Noise)).unwrap();
    let run = session.run_raw(&[vec![INPUT.to_vec()]]).unwrap();
    for (got, wanted) in run.outputs[0][0].iter().zip(wanted) {
        assert!((got - wanted).abs() < 1e-3, "{got} is not {wanted}\n{placed}");
    }
}

fn with_special(primes: Vec<u64>) -> Params {
    let mut special = Vec::new();
    for _ in 0..2 {
        let used = [&primes[..], &special].concat();
        let kind = chet_backend_heaan::RingKind::Real;
        special.push(chet_backend_heaan::nearest_prime(kind, LOG_N as u32, 49.0, &used).unwrap());
    }
    Params { primes, special, ..Params::bare(Ring::Real, LOG_N, 128) }
}

#[test]
fn every_kind_of_modulus_computes_the_circuit() {
    for seed in 0..40 {
        let (module, wanted) = circuit(seed);
        let levels = levels(&module);

        let mut fitted = Placer::run(&module, &levels, growing(0.0)).unwrap();
        fitted.close_modulus();
        fitted.lower_results();
        let params = with_special(fitted.primes());
        check(fitted, params, &wanted);

        let mut even = growing(0.0);
        (0..20).for_each(|_| even.extend(37.0));
        let given = Placer::run(&module, &levels, Primes::given(&even.by_level())).unwrap();
        check(given, with_special(even.by_level()), &wanted);

        let powers = Placer::run(&module, &levels, PowersOfTwo::up_to(usize::MAX)).unwrap();
        let modulus_bits = Some(powers.modulus_bits().ceil() as usize);
        check(powers, Params { modulus_bits, ..Params::bare(Ring::Real, LOG_N, 128) }, &wanted);
    }
}

#[test]
fn a_tower_of_squares_takes_one_floor_for_each() {
    let (mut module, mut x) = start();
    for _ in 0..5 {
        x = module.push(HisaOp::Mul.into(), &[x, x], &Loc::default()).unwrap();
    }
    module.results.push((x, Port::default()));
    let levels = levels(&module);
    // Five squares, the result's own scale, and the room for a result of unknown range.
    assert_eq!(levels.depths.total, 6.0 * 36.0 + 20.0);
    let placer = Placer::run(&module, &levels, growing(0.0)).unwrap();
    assert!((placer.modulus_bits() - levels.depths.total).abs() < 0.1);
}

#[test]
fn a_bootstrap_starts_the_levels_afresh() {
    let (mut module, mut x) = start();
    for op in [HisaOp::Mul, HisaOp::Mul, HisaOp::Bootstrap { period: None }, HisaOp::Mul] {
        let operands = if op == HisaOp::Mul { vec![x, x] } else { vec![x] };
        x = module.push(op.into(), &operands, &Loc::default()).unwrap();
    }
    module.results.push((x, Port::default()));
    let depths = levels(&module).depths;
    assert_eq!(depths.total, 3.0 * 36.0 + 20.0);
    assert_eq!(depths.needed(module.ops[2].results[0]), 2.0 * 36.0 + 20.0);
}

#[test]
fn no_value_falls_far_under_its_floor() {
    for seed in 0..500 {
        let module = circuit(seed).0;
        let levels = levels(&module);
        let placer = Placer::run(&module, &levels, growing(2.0)).unwrap();
        let graph = placer.graph();
        for step in graph.steps.iter().filter(|step| step.action == super::graph::Action::Rescale) {
            assert!(graph.excess(step.result) >= -2.0, "seed {seed}");
        }
    }
}
