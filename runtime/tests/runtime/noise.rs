//! The errors of the `noise` backend against those of `ckks`.

use chet_runtime::Session;

use super::*;

fn errors(module: &Module, sample: &Sample, backend: Backend, public_key: bool) -> Vec<f64> {
    let mut options = Options::new(backend);
    options.public_key = public_key;
    let mut run = Session::load(module, &options).unwrap().run_raw(std::slice::from_ref(sample)).unwrap();
    run.outputs.remove(0).remove(0)
}

/// Checks the deviation to a factor of 1.5, and the error that one slot in a hundred passes to a factor of two.
fn compare(attributes: &str, slots: usize, ops: &str, public_key: bool) {
    let (dense, periodic) = (sparse(&random(1, slots)), sparse(&random(2, 64).repeat(slots / 64)));
    let steps = [0, 8, 16].into_iter().flat_map(|giant| (0..3).map(move |baby| (giant, baby)));
    let term = |(giant, baby): (u64, u64)| {
        format!("{{giant = {giant}, baby = {baby}, weights = {}}}", sparse(&random(giant + baby, slots)))
    };
    let terms = if ops.contains("TERMS") { steps.map(term).collect::<Vec<_>>().join(", ") } else { String::new() };
    let body = ops.replace("; ", "\n").replace("DENSE", &dense).replace("PERIODIC", &periodic).replace("TERMS", &terms);
    let module = parse(attributes, &format!("(%x: {CT}) {{\n{body}\nreturn %r\n}}"));
    let sample = vec![random(3, slots)];
    let [exact, noise, ckks] = BACKENDS.map(|backend| errors(&module, &sample, backend, public_key));
    let [noise, ckks] = [noise, ckks].map(|found| {
        let mut errors: Vec<f64> = found.iter().zip(&exact).map(|(a, b)| (a - b).abs()).collect();
        errors.sort_by(f64::total_cmp);
        ((errors.iter().map(|e| e * e).sum::<f64>() / slots as f64).sqrt(), errors[slots * 99 / 100])
    });
    let (deviation, tail) = (noise.0 / ckks.0, noise.1 / ckks.1);
    assert!(
        (0.66..1.5).contains(&deviation) && (0.5..2.0).contains(&tail),
        "{ops}: {noise:?}, not {ckks:?}\n{attributes}"
    );
}

const CASES: &[&str] = &[
    "%r = hisa.copy %x",
    "%r = hisa.rot_left %x {by = 5}",
    "%l = hisa.drop_level %x {to = 0}; %r = hisa.rot_left %l {by = 5}",
    "%r = hisa.mul_scalar %x {value = 0.3, scale = 2^10}",
    "%r = hisa.weighted_sum %x, %x {weights = [0.3, 0.11], scale = 2^46}",
    "%w = hisa.encode {values = DENSE} : !hisa.pt<level 2, scale 2^16>; %r = hisa.mul_plain %x, %w",
    "%w = hisa.encode {values = PERIODIC} : !hisa.pt<level 2, scale 2^16>; %r = hisa.mul_plain %x, %w",
    "%m = hisa.mul_scalar %x {value = 1, scale = 2^30}; %r = hisa.rescale %m",
    "%m = hisa.mul_scalar %x {value = 1, scale = 2^66}; %r = hisa.rescale %m {count = 2}",
    "%r = hisa.mul %x, %x",
    "%m = hisa.mul %x, %x; %r = hisa.rescale %m",
    "%m = hisa.mul_no_relin %x, %x; %r = hisa.rescale %m",
    "%r = hisa.linear %x {scale = 2^52, terms = [TERMS]}",
    "%r = hisa.linear %x {scale = 2^80, terms = [TERMS]}",
    "%l = hisa.linear %x {scale = 2^62, terms = [TERMS]}; %r = hisa.rescale %l",
    "%r = hisa.linear %x {scale = 2^36, terms = [{giant = 1, weights = ONES}, {giant = 2, baby = 1, weights = ONES}]}",
    "%l = hisa.linear %x {scale = 2^66, terms = [TERMS]}; %a = hisa.rescale %l; %b = hisa.rot_left %a {by = 64}; \
     %s = hisa.add %a, %b; %m = hisa.mul %s, %s; %r = hisa.rescale %m",
];

fn compare_all(params: &str, slots: usize, batch: usize) {
    let (attributes, ones) = (format!("slots = {slots}, batch = {batch}, {params}"), sparse(&vec![1.0; slots]));
    CASES.iter().for_each(|ops| compare(&attributes, slots, &ops.replace("ONES", &ones), false));
    compare(&attributes, slots, CASES[0], true);
}

#[test]
fn in_the_real_ring() {
    compare_all(&usual_params(), 8192, 1);
}

#[test]
fn in_the_complex_ring_with_a_small_special_modulus() {
    compare_all(&params("complex", &[49.0, 36.0, 36.0], &[42.0], "").0, 4096, 1);
}

#[test]
fn with_long_digits_a_batch_and_fewer_slots_than_the_ring() {
    compare_all(&params("real", &[44.0, 36.0, 36.0], &[45.0, 45.0], "2, 1").0, 2048, 2);
}

/// The rounding of a mask gathers in a few slots. Taken for independent noise, it would be a hundred times too small there.
#[test]
fn weights_are_rounded_slot_for_slot_as_under_encryption() {
    let masks = [
        "sparse<2048, [5], [0.02]>".to_string(),
        sparse(&[0.3; 100]),
        sparse(&[0.3, 0.0, 0.0, 0.1].repeat(512)),
        sparse(&[0.3; 2048]),
        sparse(&random(1, 2048)),
    ];
    let products = [
        "%w = hisa.encode {values = MASK} : !hisa.pt<level 2, scale 2^14>\n%r = hisa.mul_plain %x, %w",
        "%r = hisa.linear %x {scale = 2^50, terms = [{giant = 7, baby = 1, weights = MASK}]}",
    ];
    for (ring, batch) in [("real", 1), ("complex", 2)] {
        let attributes = format!("slots = 2048, batch = {batch}, {}", params(ring, &[49.0, 36.0, 36.0], &[49.0], "").0);
        for body in masks.iter().flat_map(|mask| products.map(|product| product.replace("MASK", mask))) {
            let module = parse(&attributes, &format!("(%x: {CT}) {{\n{body}\nreturn %r\n}}"));
            let sample = vec![vec![100.0; 2048]];
            let [exact, noise, ckks] = BACKENDS.map(|backend| errors(&module, &sample, backend, false));
            let worst = exact.iter().zip(&ckks).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
            assert!(worst > 1e-3, "{worst}");
            assert_close(&noise, &ckks, worst / 100.0, &format!("{ring} ring, {body:.100}"));

            let mut frugal = Options::new(Backend::Noise);
            frugal.memory_limit = Some(0);
            assert_eq!(Session::load(&module, &frugal).unwrap().run_raw(&[sample]).unwrap().outputs[0][0], noise);
        }
    }
}

#[test]
fn the_seed_alone_decides_the_errors() {
    let function = format!("(%x: {CT}) {{\n%m = hisa.mul %x, %x\n%r = hisa.rescale %m\nreturn %r\n}}");
    let (module, samples) = (parse(&format!("slots = 4, {}", usual_params()), &function), vec![vec![random(0, 4)]; 5]);
    let mut session = Session::load(&module, &Options::new(Backend::Noise)).unwrap();
    let first = session.run_raw(&samples).unwrap().outputs;
    assert_ne!(first[0], first[1]);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    assert_eq!(pool.install(|| session.run_raw(&samples)).unwrap().outputs, first);
    session.rekey(1).unwrap();
    assert_ne!(session.run_raw(&samples).unwrap().outputs, first);
}

#[test]
fn the_modulus_wraps_as_it_does_under_encryption() {
    // The modulus is 8192 times the scale.
    let module = parse(&format!("slots = 32, {}", usual_params()), "(%x: !hisa.ct<level 0, scale 2^36>) { return %x }");
    for size in [9e3, 1e5] {
        let sample = vec![random(4, 32).iter().map(|x| x * size).collect()];
        let [exact, noise, ckks] = BACKENDS.map(|backend| errors(&module, &sample, backend, false));
        assert_close(&noise, &ckks, 1e-3, "wrapped slots");
        assert_eq!((exact[0] - ckks[0]).abs() > 1.0, size > 1e4);
    }
}
