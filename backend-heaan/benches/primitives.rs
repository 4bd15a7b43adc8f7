//! The primitives on one thread, at the top level of three 128-bit parameter sets, in both rings.

use std::time::Duration;

use chet_backend_heaan::{
    Context, EvaluationKeys, Group, KeyKind, Parameters, ParametersLiteral, Result, RingKind, Term, Weight,
};
use criterion::Criterion;

/// log N, the number of 40-bit primes after one of 50 bits, the special primes' sizes, and the digits.
const SETS: [(u32, usize, &[f64], &[usize]); 3] =
    [(13, 2, &[50.0], &[1, 1, 1]), (14, 6, &[46.0; 3], &[3, 3, 1]), (15, 14, &[43.0; 5], &[5, 5, 5])];

fn primitives(criterion: &mut Criterion, literal: ParametersLiteral) -> Result<()> {
    let mut group = criterion.benchmark_group(format!("{:?}/{}", literal.ring, literal.log_n).to_lowercase());
    let (level, scale) = (literal.max_level(), 2f64.powi(40));
    let c = Context::new(Parameters::new(literal)?);
    let secret = c.generate_secret_key()?;
    let public = c.generate_public_key(&secret, level)?;
    let kinds = [1, 2, 3, 4, 8, 12].map(KeyKind::Rotate).into_iter().chain([KeyKind::Relinearize]);
    let keys: EvaluationKeys =
        kinds.map(|kind| c.generate_switching_key(&secret, kind, level)).collect::<Result<_>>()?;
    let values: Vec<_> = (0..c.slots()).map(|j| (j as f64).sin()).collect();
    let plain = c.encode(&values, scale, level)?;
    let (a, b) = (c.encrypt(&secret, &plain)?, c.encrypt(&secret, &plain)?);
    let product = c.mul_plain(&a, &plain)?;
    let mut stored = Vec::new();
    c.write_ciphertext(&a, &mut stored)?;
    let diagonals = (0..16).map(|_| c.encode_extended(&values, scale, level)).collect::<Result<Vec<_>>>()?;
    let groups = diagonals.chunks(4).zip(0..).map(|(diagonals, index)| {
        let terms =
            diagonals.iter().zip(0..).map(|(plain, baby)| Term { input: 0, baby, weight: Weight::Encoded(plain) });
        Group { giant: 4 * index, terms: terms.collect() }
    });
    let outputs = [groups.collect()];

    let mut bench = |name: &str, run: &dyn Fn() -> Result<()>| {
        group.bench_function(name, |bencher| bencher.iter(|| run().expect("the operands are valid")));
    };
    bench("ntt_and_inverse_50_bits", &|| c.run_ntts(0, 2));
    bench("ntt_and_inverse_40_bits", &|| c.run_ntts(1, 2));
    bench("encode", &|| c.encode(&values, scale, level).map(drop));
    bench("encrypt_secret", &|| c.encrypt(&secret, &plain).map(drop));
    bench("encrypt_public", &|| c.encrypt_public(&public, &plain).map(drop));
    bench("read_seeded", &|| c.read_ciphertext(a.form(), scale, &stored[..]).map(drop));
    bench("generate_key", &|| c.generate_switching_key(&secret, KeyKind::Rotate(1), level).map(drop));
    bench("add", &|| c.add(&a, &b).map(drop));
    bench("mul_plain", &|| c.mul_plain(&a, &plain).map(drop));
    bench("mul_relin", &|| c.mul(&a, &b, &keys).map(drop));
    bench("rescale", &|| c.rescale(&product, 1).map(drop));
    bench("rotate", &|| c.rotate(&a, 1, &keys).map(drop));
    bench("linear_4x4", &|| c.linear(&[&a], &outputs, 1, &keys).map(drop));
    group.finish();
    Ok(())
}

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global().expect("no pool exists yet");
    let criterion = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(200));
    let mut criterion = criterion.measurement_time(Duration::from_secs(1)).configure_from_args();
    for ring in [RingKind::Real, RingKind::Complex] {
        for (log_n, count, special, digits) in SETS {
            let mut literal =
                ParametersLiteral::from_sizes(ring, log_n, &[vec![50.0], vec![40.0; count]].concat(), special)?;
            literal.digits = digits.to_vec();
            primitives(&mut criterion, literal)?;
        }
    }
    criterion.final_summary();
    Ok(())
}
