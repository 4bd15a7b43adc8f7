//! Scheduling, memory limits, observers and timings.

use std::sync::{Arc, Mutex};

use chet_dialects::hisa::{Ct, HisaOp};
use chet_dialects::{Port, Type};
use chet_ir::Loc;
use chet_runtime::{Progress, Session};

use super::*;

fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(256 << 10).build().unwrap().install(work)
}

/// A module in which op `i` adds, subtracts or rotates the values that `reads(i)` numbers, and what it gives for `x`.
fn graph(count: usize, x: [f64; 2], mut reads: impl FnMut(usize) -> [usize; 2]) -> (Module, [f64; 2]) {
    let mut module = Module::default();
    module.header.slots = Some(2);
    let mut values = vec![(module.add_arg(Type::Ct(Ct::default()), Port::default()), x)];
    for at in 0..count {
        let [(a, x), (b, y)] = reads(at).map(|read| values[read]);
        let (op, operands, slots) = match at % 3 {
            0 => (
                HisaOp::WeightedSum { weights: vec![0.25, 0.75], scale: chet_dialects::hisa::Scale::ONE },
                vec![a, b],
                [0, 1].map(|i| 0.25 * x[i] + 0.75 * y[i]),
            ),
            1 => (HisaOp::AddScalar { value: 1.0 }, vec![a], x.map(|x| x + 1.0)),
            _ => (HisaOp::RotLeft { by: 1 }, vec![a], [x[1], x[0]]),
        };
        values.push((module.push(op.into(), &operands, &Loc::default()).unwrap(), slots));
    }
    module.results.push((values[count].0, Port::default()));
    (module, values[count].1)
}

#[test]
fn long_wide_and_tangled_graphs_run_on_small_stacks() {
    let (x, mut rng) = ([0.5, -3.0], ChaCha8Rng::seed_from_u64(5));
    let chain = graph(100_000, x, |at| [at, at]);
    let wide = graph(100_000, x, |at| if at < 50_000 { [0, 0] } else { [at, at - 50_000] });
    let tangled = graph(20_000, x, |at| [8, 200].map(|reach| at - rng.random_range(0..=at.min(reach))));
    for (module, wanted) in [chain, wide, tangled] {
        let session = Session::load(&module, &Options::new(Backend::Plain)).unwrap();
        for threads in [1, 4] {
            assert_eq!(on_threads(threads, || session.run(&[vec![x.to_vec()]])).unwrap().outputs, [[wanted]]);
        }
    }
}

fn layers() -> Module {
    let (long, short) = (sparse(&random(1, 1024)), sparse(&random(2, 32).repeat(32)));
    let function = format!(
        "(%x: {CT}) {{
           %w = hisa.encode {{values = {long}}} : !hisa.pt<level 2, scale 2^36>
           %p = hisa.mul_plain %x, %w loc(\"first\")
           %l = hisa.linear %x {{scale = 2^72, terms = [{{baby = 1, weights = {long}}}, {{giant = 2, weights = {short}}}]}} loc(\"second\")
           %s = hisa.add %p, %l loc(\"second\")
           return %s
         }}"
    );
    parse(&format!("slots = 1024, {}", usual_params()), &function)
}

#[test]
fn the_memory_limit_changes_what_is_kept_and_not_the_result() {
    let (module, samples) = (layers(), [vec![random(3, 1024)]]);
    let wanted = run(&module, &samples, Backend::Plain).unwrap();
    // The long vector is shared, and has four limbs. The short one has three of 32 values.
    let (long, short) = (4 * 1024 * 8, 3 * 32 * 8);
    for (limit, kept) in [(0, 0), (short, 1), (long + short - 1, 1), (long + short, 2), (u64::MAX, 2)] {
        let (mut options, encoded) = (Options::new(Backend::Ckks), Arc::new(Mutex::new(0)));
        let count = encoded.clone();
        options.memory_limit = Some(limit);
        options.progress = Progress::new(move |task, done, _| {
            *count.lock().unwrap() += u64::from(task == "encoding weights" && done > 0)
        });
        let outputs = chet_runtime::run(&module, &samples, &options).unwrap().outputs;
        assert_close(&outputs[0][0], &wanted[0][0], 1e-4, "limited");
        assert_eq!(*encoded.lock().unwrap(), kept, "within {limit} bytes");
    }
}

#[test]
fn several_threads_share_one_session() {
    let module = layers();
    let session = Session::load(&module, &Options::new(Backend::Ckks)).unwrap();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (samples, module, session) = ([vec![random(seed, 1024)]], &module, &session);
            scope.spawn(move || {
                let wanted = run(module, &samples, Backend::Plain).unwrap();
                assert_close(&session.run(&samples).unwrap().outputs[0][0], &wanted[0][0], 1e-4, "shared");
            });
        }
    });
}

#[test]
fn an_observer_sees_a_value_that_would_have_been_merged_away() {
    let function = format!("(%x: {CT}) {{\n%m = hisa.mul %x, %x\n%r = hisa.rescale %m\nreturn %r\n}}");
    let module = parse(&format!("slots = 2, batch = 2, {}", usual_params()), &function);
    for backend in BACKENDS {
        let (mut options, seen) = (Options::new(backend), Mutex::new(vec![0.0; 6]));
        options.watch = vec![module.ops[0].results[0]];
        let observer = |sample: usize, _, slots: &[f64]| seen.lock().unwrap()[2 * sample..][..2].copy_from_slice(slots);
        let samples = [1.0, 2.0, 3.0].map(|x| vec![vec![x, -0.5]]);
        let run = Session::load(&module, &options).unwrap().run_observed(&samples, &observer).unwrap();
        assert_close(&seen.lock().unwrap(), &[1.0, 0.25, 4.0, 0.25, 9.0, 0.25], 1e-6, "observed");
        assert_close(&[run.largest_slot, run.eval_seconds.len() as f64], &[9.0, 2.0], 1e-4, "run");
    }
}

#[test]
fn timings_go_by_layer_and_by_instruction() {
    let mut options = Options::new(Backend::Plain);
    options.profile = true;
    let timings = chet_runtime::run(&layers(), &[vec![random(3, 1024)]], &options).unwrap().timings.unwrap();
    let counts = |rows: &[chet_runtime::Timing]| {
        rows.iter().map(|row| format!("{} {}", row.count, row.name)).collect::<Vec<_>>()
    };
    assert_eq!(counts(&timings.layers), ["1 first", "2 second"]);
    assert_eq!(counts(&timings.instructions), ["1 mul_plain", "1 linear", "1 add"]);
}

#[test]
#[cfg(target_os = "linux")]
fn ciphertexts_that_cannot_fit_in_memory_are_refused_at_load() {
    let (mut module, loc, mut all) = (Module::default(), Loc::default(), Vec::new());
    module.header.slots = Some(1 << 17);
    let x = module.add_arg(Type::Ct(Ct::default()), Port::default());
    // 2 TiB in all.
    for _ in 0..32 {
        let rotations = HisaOp::RotMany { by: vec![1; 1 << 16] };
        all.extend(module.push_op(rotations.into(), &[x], &[], &loc).unwrap().results.iter().copied());
    }
    let sum = HisaOp::WeightedSum { weights: vec![1.0; all.len()], scale: chet_dialects::hisa::Scale::ONE };
    let y = module.push(sum.into(), &all, &loc).unwrap();
    module.results.push((y, Port::default()));
    assert_refused(
        Session::load(&module, &Options::new(Backend::Plain)),
        &["2199023 MB of memory are needed for the program's ciphertexts"],
    );
}

#[test]
fn special_primes_too_small_for_the_scale_are_refused_at_load() {
    let attributes = format!("slots = 4, {}", params("real", &[49.0, 36.0, 36.0], &[25.0], "").0);
    let module = |body: &str| parse(&attributes, &format!("(%x: {CT}) {{\n{body}\nreturn %y\n}}"));
    let samples = [vec![random(0, 4)]];
    let rotation = module("%y = hisa.rot_left %x {by = 1}");
    assert_refused(run(&rotation, &samples, Backend::Ckks), &["special primes are too small", "test.chet:3:"]);
    let simulated = run(&rotation, &samples, Backend::Noise).unwrap();
    assert!((simulated[0][0][0] - samples[0][0][1]).abs() > 0.1, "it would have been wrong");
    // At the scale of a product the same primes are enough.
    let square = run(&module("%y = hisa.mul %x, %x"), &samples, Backend::Ckks).unwrap();
    assert_close(&square[0][0][..1], &[samples[0][0][0].powi(2)], 1e-6, "square");
}

#[test]
fn results_without_a_mask_are_found() {
    let warned = |body: &str| {
        let module = parse("slots = 4", &format!("(%x: !hisa.ct) {{\n{}\nreturn %y\n}}", body.replace("; ", "\n")));
        chet_runtime::exposure_warnings(&module).unwrap().len() == 1
    };
    assert!(warned("%z = hisa.sub %x, %x; %y = hisa.add_scalar %z {value = 1}"));
    assert!(warned("%z = hisa.mul_scalar %x {value = 0}; %y = hisa.mul %z, %x"));
    assert!(warned("%w = hisa.encode {values = [0, 0]}; %y = hisa.mul_plain %x, %w"));
    assert!(warned("%u, %y = hisa.linear %x {outputs = 2, terms = [{weights = [1, 2]}]}"));
    assert!(!warned("%y, %u = hisa.linear %x {outputs = 2, terms = [{weights = [1, 2]}]}"));
    assert!(!warned("%z = hisa.sub %x, %x; %o = hisa.add_scalar %z {value = 1}; %y = hisa.mul %o, %x"));
}

/// Layer by layer, the 200 sums and their squares would take over 64 MiB, so they are computed one at a time.
#[test]
fn a_wide_layer_gives_the_same_values_in_another_order() {
    const WIDTH: usize = 200;
    let weight = |output: usize, input: usize| ((3 * output + input) % 7) as f64 / 7.0 - 0.4;
    let term = |output, input: usize| {
        format!(
            "{{output = {output}, input = {input}, giant = {}, weights = {:?}}}",
            input % 2,
            [weight(output, input); 2]
        )
    };
    let terms: Vec<_> = (0..WIDTH).flat_map(|output| [term(output, output % 2), term(output, 2)]).collect();
    let names = |prefix: &str| (0..WIDTH).map(|at| format!("%{prefix}{at}")).collect::<Vec<_>>().join(", ");
    let rescales: String = (0..WIDTH).map(|at| format!("%r{at} = hisa.rescale %l{at}\n")).collect();
    let squares: String = (0..WIDTH).map(|at| format!("%m{at} = hisa.mul_no_relin %r{at}, %r{at}\n")).collect();
    let sums: String = (1..WIDTH).map(|at| format!("%s{at} = hisa.add %s{}, %m{at}\n", at - 1)).collect();
    let function = format!(
        "(%a: {CT}, %b: {CT}, %c: {CT}) {{
           {} = hisa.linear %a, %b, %c {{outputs = {WIDTH}, scale = 2^72, terms = [{}]}}
           {rescales}{squares}%s0 = hisa.copy %m0\n{sums}return %s{}
         }}",
        names("l"),
        terms.join(", "),
        WIDTH - 1
    );
    let module = parse(&format!("slots = 2, {}", usual_params()), &function);
    let x: Sample = (0..3).map(|seed| random(seed, 2)).collect();
    let square = |slot: usize, output: usize| {
        let first = output % 2;
        (weight(output, first) * x[first][(slot + first) % 2] + weight(output, 2) * x[2][slot]).powi(2)
    };
    let wanted = [0, 1].map(|slot| (0..WIDTH).map(|output| square(slot, output)).sum::<f64>());
    assert_close(&run(&module, std::slice::from_ref(&x), Backend::Ckks).unwrap()[0][0], &wanted, 1e-4, "the sum");
}
