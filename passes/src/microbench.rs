//! Measures this machine's rates: times small programs under encryption, and fits the model to them.

use chet_backend_heaan::{Parameters, ParametersLiteral, RingKind};
use chet_dialects::hisa::{Ct, HisaOp, Params, Place, Ring, Scale, Term};
use chet_dialects::{Module, Port, Type};
use chet_ir::{Diagnostic, Loc, Result, Sparse, Value};
use chet_runtime::{Backend, Options, Session};

use crate::context::{Context, DEFAULT_SECURITY};
use crate::model::cost::{CostModel, NANOSECOND, SOUND_RATES};
use crate::model::modulus::MAX_PRIME_BITS;
use crate::model::steps::predict;

/// log N, data primes, and special primes, which is also the size of a digit.
const SIZES: [(usize, usize, usize); 3] = [(14, 3, 2), (14, 6, 2), (15, 12, 4)];
/// The babies and giants of each product. Its weights are far larger than a cache, as a network's are.
const PRODUCTS: [(usize, usize); 2] = [(16, 12), (48, 1)];
/// Each time is the best of this many.
const RUNS: usize = 5;
/// The size of the data primes. No rate depends on it.
const PRIME_BITS: f64 = 45.0;
/// The scales before and after a product with weights. The first is high enough to be rescaled.
const OPERAND_SCALE: Scale = Scale(70.0);
const PRODUCT_SCALE: Scale = Scale(90.0);
/// How often a costly instruction and a cheap one are repeated, so that the time of a program's start is small beside them.
const COSTLY_REPEATS: usize = 8;
const CHEAP_REPEATS: usize = 32;
/// The updates of the fit, which are far more than it needs to settle.
const FIT_ROUNDS: usize = 5000;

fn blank((log_n, limbs, special): (usize, usize, usize)) -> Result<(Module, Value)> {
    let literal = ParametersLiteral::from_sizes(
        RingKind::Real,
        log_n as u32,
        &vec![PRIME_BITS; limbs],
        &vec![MAX_PRIME_BITS; special],
    )
    .map_err(|why| why.to_string())?;
    let digits = literal.data_primes.chunks(special).map(<[u64]>::len).collect();
    let (primes, special) = (literal.data_primes, literal.special_primes);
    let mut module = Module::default();
    module.header.slots = Some(1 << log_n);
    module.header.params =
        Some(Params { primes, special, digits, ..Params::bare(Ring::Real, log_n, DEFAULT_SECURITY) });
    let place = Some(Place { level: limbs - 1, scale: OPERAND_SCALE });
    let x = module.add_arg(Type::Ct(Ct { place, quadratic: false }), Port::default());
    Ok((module, x))
}

/// A program that sums `count` results of an instruction on its argument.
fn program(size: (usize, usize, usize), count: usize, instruction: impl Fn(usize) -> Result<HisaOp>) -> Result<Module> {
    let ((mut module, x), loc) = (blank(size)?, Loc::default());
    let mut sum = module.push(instruction(0)?.into(), &[x], &loc)?;
    for at in 1..count {
        let next = module.push(instruction(at)?.into(), &[x], &loc)?;
        sum = module.push(HisaOp::Add.into(), &[sum, next], &loc)?;
    }
    module.results.push((sum, Port::default()));
    crate::hisa::keys::select(&mut module, &Context::default())?;
    Ok(module)
}

fn programs(size: (usize, usize, usize)) -> Result<Vec<Module>> {
    let product = |(babies, giants): (usize, usize)| {
        let term = |at: usize| {
            let weights = Sparse::new(1 << size.0, vec![(at as u32, 0.5)])?;
            Ok(Term { output: 0, giant: at / babies * babies, input: 0, baby: at % babies, weights })
        };
        let terms = (0..babies * giants).map(term).collect::<Result<_>>()?;
        Ok(HisaOp::Linear { outputs: 1, scale: PRODUCT_SCALE, terms, horner: false })
    };
    let mut programs = vec![
        program(size, COSTLY_REPEATS, |at| Ok(HisaOp::RotLeft { by: at + 1 }))?,
        program(size, COSTLY_REPEATS, |_| Ok(HisaOp::Rescale { count: 1 }))?,
        program(size, CHEAP_REPEATS, |_| Ok(HisaOp::MulScalar { value: 3.0, scale: Scale::ONE }))?,
    ];
    for shape in PRODUCTS {
        programs.push(program(size, 1, |_| product(shape))?);
    }
    Ok(programs)
}

/// Measures the rates on one thread. It takes some seconds, and wants an idle machine.
pub fn measure() -> Result<CostModel> {
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(1).build().map_err(|why| Diagnostic::new(why.to_string()))?;
    let mut shares = Vec::new();
    for size in SIZES {
        for module in programs(size)? {
            let samples = vec![vec![vec![0.5; 1 << size.0]]; RUNS];
            let run = pool.install(|| Session::load(&module, &Options::new(Backend::Ckks))?.run_raw(&samples))?;
            let seconds = run.eval_seconds.into_iter().fold(f64::INFINITY, f64::min);
            let alone = |rate: usize| CostModel::from_rates(std::array::from_fn(|at| f64::from(at == rate)));
            let mut row = [0.0; 4];
            for (rate, share) in row.iter_mut().enumerate() {
                *share = predict(&module, &alone(rate))?.iter().sum::<f64>() / seconds;
            }
            shares.push(row);
        }
    }
    Ok(CostModel::from_rates(fit(&shares, pool.install(ntt_rate).map_err(|why| why.to_string())?)))
}

/// The nanoseconds of one stage of an NTT for one residue, timed by itself.
fn ntt_rate() -> chet_backend_heaan::Result<f64> {
    const COUNT: usize = 200;
    let log_n = SIZES[0].0 as u32;
    let context = chet_backend_heaan::Context::new(Parameters::new(ParametersLiteral::from_sizes(
        RingKind::Real,
        log_n,
        &[PRIME_BITS],
        &[],
    )?)?);
    let mut seconds = f64::INFINITY;
    for _ in 0..RUNS {
        let start = std::time::Instant::now();
        context.run_ntts(0, COUNT)?;
        seconds = seconds.min(start.elapsed().as_secs_f64());
    }
    Ok(seconds / NANOSECOND / COUNT as f64 / f64::from(log_n << log_n))
}

/// The positive rates for which each row's dot product is nearest one, by multiplicative updates. The first is given.
fn fit(rows: &[[f64; 4]], first: f64) -> [f64; 4] {
    let mut rates = [first; 4];
    for _ in 0..FIT_ROUNDS {
        let predicted = |row: &[f64; 4]| row.iter().zip(rates).map(|(share, rate)| share * rate).sum::<f64>();
        let pull = |at: usize| {
            rows.iter().map(|row| row[at]).sum::<f64>() / rows.iter().map(|row| row[at] * predicted(row)).sum::<f64>()
        };
        rates = std::array::from_fn(|at| if at == 0 { first } else { (rates[at] * pull(at)).max(SOUND_RATES.start) });
    }
    rates
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_fit_recovers_the_rates() {
        let rates = [0.2, 0.7, 0.4, 1.1];
        let counts = [[9.0, 1.0, 2.0, 1.0], [1.0, 8.0, 0.0, 1.0], [2.0, 0.0, 5.0, 1.0], [0.0, 0.0, 0.0, 3.0], [1.0; 4]];
        let rows =
            counts.map(|row: [f64; 4]| row.map(|count| count / row.iter().zip(rates).map(|(c, r)| c * r).sum::<f64>()));
        assert!(super::fit(&rows, 0.2).iter().zip(rates).all(|(fitted, rate)| (fitted - rate).abs() < 1e-3));
    }
}
