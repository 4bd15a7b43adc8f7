//! The encryptor and the decryptor, on every backend.

use super::*;

fn identity(input: &str, output: &str) -> Module {
    let function = format!("(%x: !hisa.ct<level 0, scale 2^36> {{{input}}}) {{ return %x {{{output}}} }}");
    parse(&format!("slots = 8, batch = 2, {}", usual_params()), &function)
}

#[test]
fn tensors_are_packed_and_read_back() {
    let ports = "inputs = [{packing = !ctensor<2x3, [2#1, 3:2], offset 1, copies [2:8]>}], \
                 outputs = [{}, {packing = !ctensor<2x2, [2#1, 2:2], offset 1>}]";
    let function = format!("(%a: {CT}, %b: {CT}) {{ return %b, %b, %a }}");
    let module = parse(&format!("slots = 16, batch = 2, {ports}, {}", usual_params()), &function);
    let samples: Vec<Sample> = (0..3).map(|at| vec![random(at, 6)]).collect();
    for backend in BACKENDS {
        for (sample, output) in samples.iter().zip(run(&module, &samples, backend).unwrap()) {
            let x = &sample[0];
            assert_close(&output[0], &[0.0, x[3], 0.0, x[4], 0.0, x[5], 0.0, 0.0].repeat(2), 1e-6, "slots");
            assert_close(&output[1], &[x[3], x[4], x[0], x[1]], 1e-6, "tensor");
        }
    }
}

#[test]
fn inputs_unlike_the_range_are_refused() {
    let module = identity("range = [0, 1]", "");
    for backend in BACKENDS {
        let given = |value| run(&module, &[vec![vec![0.5; 8]], vec![[0.0, value].repeat(4)]], backend);
        assert_close(&[given(1.49).unwrap()[1][0][1], given(-0.49).unwrap()[1][0][1]], &[1.49, -0.49], 1e-6, "near");
        assert_refused(given(255.0), &["sample 1", "255.0", "0.0 to 1.0", "divide them by 255"]);
        assert_refused(given(-0.51), &["sample 1", "-0.51", "--input-range"]);
        assert_refused(given(f64::NAN), &["sample 1 has NaN at element 1"]);
        assert_refused(given(f64::INFINITY), &["sample 1 has inf"]);
        assert_refused(run(&module, &[vec![vec![0.5; 7]]], backend), &["7 values", "needs 8"]);
        assert_refused(run(&module, &[vec![]], backend), &["0 tensors"]);
    }
}

#[test]
fn outputs_far_past_their_range_are_refused_and_junk_is_not() {
    let module = identity("", "range = [-2, 1], tolerance = 0.5, packing = !ctensor<2, [2:1], junk>");
    for backend in BACKENDS {
        let given =
            |value| run(&module, &[0.0, 0.0, 0.0, value].map(|x| vec![[&[0.0, x][..], &[900.0; 6]].concat()]), backend);
        assert_close(&given(8.25).unwrap()[3][0], &[0.0, 8.25], 0.0, "within");
        assert_refused(given(-8.75), &["overflow in sample 3", "-2.0 to 1.0"]);
    }
}

#[test]
fn a_wrapped_modulus_is_refused_without_a_range() {
    let function = format!(
        "(%x: {CT}) {{\n%m = hisa.mul %x, %x\n%r = hisa.rescale %m\n%l = hisa.drop_level %r {{to = 0}}\nreturn %l\n}}"
    );
    let module = parse(&format!("slots = 64, {}", usual_params()), &function);
    for backend in BACKENDS {
        let given = |value| run(&module, &[0.5, value].map(|x| vec![[&[x][..], &[1.0; 63]].concat()]), backend);
        assert_close(&given(200.0).unwrap()[1][0][..2], &[4e4, 1.0], 1e-3, "one large slot");
        [1e3, 1e5, 1e12]
            .into_iter()
            .for_each(|value| assert_refused(given(value), &["overflow in sample 1", "modulus"]));
    }
}

#[test]
fn outputs_are_rounded_to_a_sixteenth_of_what_the_tolerance_leaves() {
    let (module, x) = (identity("", "tolerance = 0.5, approximation_error = 0.3"), [0.3, -0.001, 0.1, 0.7].repeat(2));
    let wanted = [38.0, 0.0, 13.0, 90.0].map(|steps: f64| (steps / 128.0).to_bits()).repeat(2);
    for backend in [Backend::Noise, Backend::Ckks] {
        let output = &run(&module, &[vec![x.clone()]], backend).unwrap()[0][0];
        assert_eq!(output.iter().map(|x| x.to_bits()).collect::<Vec<_>>(), wanted);
    }
}

#[test]
fn the_last_step_is_taken_along_its_axis() {
    let finished = |finish: &str| {
        let module = parse("", &format!("(%x: tensor<2x3, secret>) {{ return %x {{finish = {{{finish}}}}} }}"));
        let logs = [1.0f64, 3.0, 3.0, 3.0, 1.0, 3.0].map(|x| x.ln() + 800.0);
        run(&module, &[vec![logs.to_vec()]], Backend::Plain).unwrap().remove(0).remove(0)
    };
    let shares = [0.25, 0.75, 0.5, 0.75, 0.25, 0.5];
    assert_close(&finished("op = softmax, axis = 0, shape = [2, 3]"), &shares, 1e-9, "softmax");
    assert_close(&finished("op = log_softmax, axis = 0, shape = [6]"), &shares.map(f64::ln), 1e-9, "log_softmax");
    assert_eq!(finished("op = argmax, axis = 1, shape = [2]"), [1.0, 0.0]);
    assert_eq!(finished("op = argmax_last, axis = 0, shape = [3], labels = [7, 9]"), [9.0, 7.0, 9.0]);
}
