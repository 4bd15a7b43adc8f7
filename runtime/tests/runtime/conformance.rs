//! Every instruction, on every backend, against plain arithmetic.

use std::collections::BTreeSet;

use chet_dialects::hisa::{HisaOp, erase_placement};

use super::*;

const SLOTS: usize = 16;

/// Slot `i` of an input or of the weights, counted around.
struct Slots<'a>(&'a [f64], &'a [f64], &'a [f64]);

impl Slots<'_> {
    fn x(&self, i: usize) -> f64 {
        self.0[i % SLOTS]
    }

    fn y(&self, i: usize) -> f64 {
        self.1[i % SLOTS]
    }

    fn w(&self, i: usize) -> f64 {
        self.2.get(i % SLOTS).copied().unwrap_or(0.0)
    }
}

/// Ops on `%x`, `%y` and the plaintext `%w` that define `%r`, and what slot `i` of that must be.
type Case = (&'static str, fn(&Slots, usize) -> f64);

const CASES: &[Case] = &[
    ("%r = hisa.encrypt %w", |s, i| s.w(i)),
    ("%p = hisa.decrypt %x; %r = hisa.decode %p", |s, i| s.x(i)),
    ("%p = hisa.decrypt %x; %v = hisa.decode %p; %q = hisa.encode %v : PT; %r = hisa.add_plain %y, %q", |s, i| {
        s.x(i) + s.y(i)
    }),
    ("%v = tensor.constant {value = dense<[2, 3]>}; %q = hisa.encode %v : PT; %r = hisa.encrypt %q", |_, i| {
        [2.0, 3.0, 0.0][i.min(2)]
    }),
    ("%r = hisa.decode %w", |s, i| s.w(i)),
    ("%c = hisa.copy %x; %r = hisa.add_assign %c, %x; hisa.free %x; hisa.free %w", |s, i| 2.0 * s.x(i)),
    ("%r = hisa.rot_left %x {by = 3}", |s, i| s.x(i + 3)),
    ("%r = hisa.rot_right_assign %x {by = 19}", |s, i| s.x(i + 13)),
    ("%r = hisa.rot_left %x {by = 16}", |s, i| s.x(i)),
    ("%r = hisa.add %x, %y", |s, i| s.x(i) + s.y(i)),
    ("%r = hisa.sub_assign %x, %y", |s, i| s.x(i) - s.y(i)),
    ("%r = hisa.sub %x, %x", |_, _| 0.0),
    ("%r = hisa.add_plain %x, %w", |s, i| s.x(i) + s.w(i)),
    ("%r = hisa.sub_plain %x, %w", |s, i| s.x(i) - s.w(i)),
    ("%r = hisa.add_scalar %x {value = 0.3}", |s, i| s.x(i) + 0.3),
    ("%r = hisa.sub_scalar %x {value = 0.3}", |s, i| s.x(i) - 0.3),
    ("%r = hisa.mul %x, %y", |s, i| s.x(i) * s.y(i)),
    ("%m = hisa.mul_assign %x, %x; %r = hisa.rescale %m", |s, i| s.x(i) * s.x(i)),
    ("%r = hisa.mul_plain %x, %w", |s, i| s.x(i) * s.w(i)),
    ("%z = hisa.encode {values = sparse<1, [], []>} : PT; %r = hisa.mul_plain %x, %z", |_, _| 0.0),
    ("%r = hisa.mul_scalar %x {value = -0.3, scale = 2^30}", |s, i| -0.3 * s.x(i)),
    ("%r = hisa.mul_scalar %x {value = -0.25, scale = 2^2}", |s, i| -0.25 * s.x(i)),
    (
        "%m = hisa.mul_plain %x, %w; %d = hisa.max_scalar_div %m {bound = 1000000000000}; %r = hisa.div_scalar %m, %d",
        |s, i| s.x(i) * s.w(i),
    ),
    ("%m = hisa.mul %x, %y; %r = hisa.div_scalar %m {by = 1}", |s, i| s.x(i) * s.y(i)),
    ("%r = hisa.mul_no_relin %x, %y", |s, i| s.x(i) * s.y(i)),
    ("%m = hisa.mul_no_relin %x, %y; %p = hisa.mul_plain %x, %w; %r = hisa.sub %p, %m", |s, i| {
        s.x(i) * (s.w(i) - s.y(i))
    }),
    ("%m = hisa.mul_no_relin %x, %y; %r = hisa.relinearize %m", |s, i| s.x(i) * s.y(i)),
    ("%m = hisa.mul_no_relin %x, %y; %l = hisa.relinearize %m; %r = hisa.rescale %l", |s, i| s.x(i) * s.y(i)),
    ("%m = hisa.mul_no_relin %x, %y; %l = hisa.rescale %m; %r = hisa.relinearize %l", |s, i| s.x(i) * s.y(i)),
    ("%m = hisa.mul_plain %x, %w; %l = hisa.relinearize %m; %r = hisa.rescale %l", |s, i| s.x(i) * s.w(i)),
    ("%m = hisa.mul %x, %y; %a = hisa.rescale %m; %b = hisa.rescale %m; %r = hisa.add %a, %b", |s, i| {
        2.0 * s.x(i) * s.y(i)
    }),
    ("%m = hisa.mul_scalar %x {value = 0.7, scale = 2^72}; %r = hisa.rescale %m {count = 2}", |s, i| 0.7 * s.x(i)),
    ("%l = hisa.drop_level %x {to = 0}; %r = hisa.bootstrap %l : CT", |s, i| s.x(i)),
    ("%l = hisa.drop_level %x {to = 1}; %r = hisa.rot_left %l {by = 1}", |s, i| s.x(i + 1)),
    (
        "%a, %b, %c = hisa.rot_many %x {by = [1, 0, 21]}; %r = hisa.weighted_sum %a, %b, %c {weights = [1, 0.3, -2], scale = 2^66}",
        |s, i| s.x(i + 1) + 0.3 * s.x(i) - 2.0 * s.x(i + 5),
    ),
    ("%m = hisa.mul_no_relin %x, %y; %r = hisa.weighted_sum %x, %m {weights = [0.1, 2], scale = 2^72}", |s, i| {
        s.x(i) * (0.1 + 2.0 * s.y(i))
    }),
    ("%r = hisa.linear %x, %y {scale = 2^72, terms = [TERMS]}", linear),
    ("%l = hisa.linear %x, %y {scale = 2^72, terms = [TERMS]}; %r = hisa.rescale %l", linear),
    (
        "%a, %b = hisa.linear %x, %y {outputs = 2, scale = 2^72, terms = [TERMS]}; %c = hisa.rescale %a; %d = hisa.rescale %b; %r = hisa.add %d, %c",
        linear,
    ),
    ("%a, %b = hisa.linear %x, %y {outputs = 2, scale = 2^72, terms = [TERMS]}; %r = hisa.rescale %a", linear),
    ("%l = hisa.linear %x, %y {scale = 2^72, horner = true, terms = [TERMS]}; %r = hisa.rescale %l", linear),
    // A term of zeros is no stop on the way from one giant step to the next.
    (
        "%r = hisa.linear %x, %y {scale = 2^72, horner = true, terms = [{giant = 7, weights = sparse<4, [], []>}, TERMS]}",
        linear,
    ),
    (
        "%m = hisa.mul_no_relin %x, %y; %l = hisa.relinearize %m; %s = hisa.mul_scalar %l {value = 0.75, scale = 2^4}; %r = hisa.rescale %s",
        |s, i| 0.75 * s.x(i) * s.y(i),
    ),
    (
        "%m = hisa.mul_scalar %x {value = 0.5, scale = 2^36}; %a = hisa.rot_left %m {by = 1}; %b = hisa.add %m, %a; %c = hisa.rot_right %b {by = 4}; %d = hisa.add %c, %b; %r = hisa.rescale %d",
        |s, i| 0.5 * (s.x(i) + s.x(i + 1) + s.x(i + 12) + s.x(i + 13)),
    ),
    // The first sum has another reader, and that reader's rotation has the key for both steps.
    (
        "%a = hisa.rot_left %x {by = 1}; %b = hisa.add %x, %a; %c = hisa.rot_left %b {by = 2}; %d = hisa.add %b, %c; %e = hisa.rot_left %b {by = 3}; %r = hisa.sub %d, %e",
        |s, i| s.x(i) + s.x(i + 1) + s.x(i + 2) - s.x(i + 4),
    ),
    ("%r = hisa.linear %x {scale = 2^72, terms = [{baby = 1, weights = sparse<4, [], []>}]}", |_, _| 0.0),
];

fn linear(s: &Slots, i: usize) -> f64 {
    let alternating = [0.5, -0.25][(i + 4) % 2];
    s.w(i) * (s.x(i) + s.y(i + 1)) + s.w(i + 4) * s.x(i + 5) + alternating * s.y(i + 4) + 0.75 * s.y(i + 13)
}

fn case_module(attributes: &str, ops: &str, weights: &[f64]) -> Module {
    let (w, alternating, even) = (sparse(weights), sparse(&[0.5, -0.25].repeat(SLOTS / 2)), sparse(&[0.75; SLOTS]));
    let terms = format!(
        "{{giant = 4, baby = 1, weights = {w}}}, {{weights = {w}}}, {{input = 1, baby = 17, weights = {w}}}, \
         {{giant = 4, input = 1, weights = {alternating}}}, {{giant = 12, input = 1, baby = 1, weights = {even}}}"
    );
    let body = format!(
        "(%x: CT, %y: CT) {{\n%w = hisa.encode {{values = {w}}} : PT\n{}\nreturn %r\n}}",
        ops.replace("; ", "\n")
    );
    parse(attributes, &body.replace("TERMS", &terms).replace("CT", CT).replace("PT", &CT.replace(".ct", ".pt")))
}

fn check_all(ring: &str, batch: usize, count: u64) {
    let attributes = format!("slots = {SLOTS}, batch = {batch}, {}", params(ring, &[49.0, 36.0, 36.0], &[49.0], "").0);
    let samples: Vec<Sample> = (0..count).map(|at| vec![random(2 * at, SLOTS), random(2 * at + 1, SLOTS)]).collect();
    let weights = random(99, SLOTS - 3);
    for (ops, slot) in CASES {
        let check = |module: &Module, backend, tolerance| {
            let outputs = run(module, &samples, backend).unwrap_or_else(|error| panic!("{ops} on {backend}: {error}"));
            assert_eq!(outputs.len(), samples.len());
            for (sample, output) in samples.iter().zip(outputs) {
                let wanted: Vec<_> = (0..SLOTS).map(|i| slot(&Slots(&sample[0], &sample[1], &weights), i)).collect();
                assert_close(&output[0], &wanted, tolerance, &format!("{ops} on {backend}"));
            }
        };
        let mut module = case_module(&attributes, ops, &weights);
        check(&module, Backend::Plain, 1e-14);
        check(&module, Backend::Noise, 1e-3);
        if ops.contains("bootstrap") {
            assert_refused(run(&module, &samples, Backend::Ckks), &["Bootstrap profile", "test.chet:5:"]);
        } else {
            check(&module, Backend::Ckks, 1e-3);
        }
        erase_placement(&mut module);
        module.infer_and_verify().unwrap();
        check(&module, Backend::Plain, 1e-14);
        assert_refused(run(&module, &samples, Backend::Noise), &["needs encryption parameters"]);
    }
}

#[test]
fn in_the_real_ring() {
    check_all("real", 1, 1);
}

#[test]
fn in_the_complex_ring_with_a_batch() {
    check_all("complex", 3, 4);
}

#[test]
fn the_cases_cover_every_instruction() {
    let attributes = format!("slots = {SLOTS}, {}", usual_params());
    let ops = CASES.iter().flat_map(|(ops, _)| case_module(&attributes, ops, &[1.0]).ops);
    let mut covered: BTreeSet<_> = ops.filter_map(|op| Some(op.kind.hisa()?.info().name)).collect();
    covered.insert("server");
    assert_eq!(covered, HisaOp::ALL.iter().map(|info| info.name).collect());
}

#[test]
fn a_client_file_is_refused() {
    let program = parse(&format!("slots = 2, {}", usual_params()), &format!("(%x: {CT}) {{ return %x }}"));
    let client = chet_runtime::client_module(&program).unwrap();
    BACKENDS.into_iter().for_each(|backend| assert_refused(run(&client, &[], backend), &["client file"]));
}

#[test]
fn base_heaan_runs_without_encryption() {
    let module = parse(
        "slots = 2, params = {ring = complex, log_n = 13, modulus_bits = 100}",
        "(%x: !hisa.ct<level 100, scale 2^30>) {
           %m = hisa.mul %x, %x
           %d = hisa.max_scalar_div %m {bound = 2000000000}
           %q = hisa.div_scalar %m, %d : !hisa.ct<level 70, scale 2^30>
           %r = hisa.rot_left %q {by = 1}
           return %r
         }",
    );
    let samples = [vec![vec![1.5, -2.0]]];
    assert_eq!(run(&module, &samples, Backend::Plain).unwrap()[0][0], [4.0, 2.25]);
    let noisy = &run(&module, &samples, Backend::Noise).unwrap()[0][0];
    assert_close(noisy, &[4.0, 2.25], 1e-4, "noise");
    assert_ne!(noisy[0], 4.0);
    assert_refused(run(&module, &samples, Backend::Ckks), &["modulus_bits"]);
}

#[test]
fn every_backend_checks_the_parameters() {
    let long = params("real", &[49.0; 4], &[49.0], "").0;
    let cases = [
        (&long[..], "allows at most 214"),
        ("params = {log_n = 13, modulus_bits = 108}", "allows at most 214"),
        ("params = {log_n = 10, primes = [12289]}", "no modulus is secure"),
        ("params = {log_n = 13, primes = [32769]}", "is not prime"),
        ("params = {log_n = 13, primes = [12289]}", "this ring needs 1"),
        ("params = {log_n = 13, primes = [65537]}", "`special` prime"),
    ];
    for (params, words) in cases {
        let function = "(%x: !hisa.ct<level 0, scale 2^10>) {\n%r = hisa.rot_left %x {by = 1}\nreturn %r\n}";
        let module = parse(&format!("slots = 2, {params}"), function);
        BACKENDS.into_iter().for_each(|backend| assert_refused(run(&module, &[], backend), &[words]));
    }
}
