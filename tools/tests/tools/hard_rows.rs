//! Rows that no sample foretold: those that crowd a kink are answered, and none that is accepted spoils its batch.

use chet::{Answers, Backend, Cause, Client, CompileOptions, Program, RunOptions, Sample, Server, Session};

use crate::networks::{INPUT, Network, samples};

fn run(program: &Program, backend: Backend, rows: &[Sample]) -> Vec<Sample> {
    Session::new(program, &RunOptions::new().backend(backend)).unwrap().run(rows).unwrap()
}

fn distance(a: &Sample, b: &Sample) -> f64 {
    a.concat().iter().zip(b.concat()).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
}

/// `form` with ever less of a sample in it, down to none.
fn fading(form: &[f64], sample: &[f64]) -> Vec<Sample> {
    let traces = (1..16).map(|halvings| 0.5f64.powi(halvings)).chain([0.0]);
    traces.map(|trace| vec![form.iter().zip(sample).map(|(form, x)| form + trace * (x - form)).collect()]).collect()
}

/// Every row must be answered. Returns what `--explain` says.
fn assert_answered(model: &Program, error: f64, rows: &[Sample]) -> String {
    let program = model.compile(&CompileOptions::new().calibrate(samples(model, 100)).max_error(error)).unwrap();
    let answers = run(&program, Backend::Noise, rows);
    for (at, (got, wanted)) in answers.iter().zip(run(model, Backend::Plain, rows)).enumerate() {
        assert!(distance(got, &wanted) <= error, "row {at} is off by {}", distance(got, &wanted));
    }
    program.explain(&Default::default())
}

#[test]
fn a_flat_picture_ties_every_window_of_a_max_pool() {
    let mut network = Network::new(&[1, 1, 12, 12]);
    let x = network.conv(INPUT, 1, 3, 1);
    let x = network.op(&format!("max_pool {x} {{window = [1, 2], strides = [1, 2]}}"));
    let x = network.op(&format!("sum {x} {{axes = [2, 3]}}"));
    let model = network.finish(&x);
    let sample = &samples(&model, 101)[100][0];
    assert_answered(&model, 1.0, &[fading(&[0.0; 144], sample), fading(&[0.4; 144], sample)].concat());
}

#[test]
fn a_true_match_puts_every_difference_at_the_kink() {
    let mut network = Network::new(&[2, 256]);
    let [a, b] = [0, 1].map(|row| network.op(&format!("gather {INPUT} {{axis = 0, indices = [{row}]}}")));
    let x = network.op(&format!("sub {a}, {b}"));
    let x = network.activation(&x, "abs");
    let x = network.op(&format!("sum {x} {{axes = [1]}}"));
    let model = network.finish(&x);
    let sample = &samples(&model, 101)[100][0];
    let explained = assert_answered(&model, 1.0, &fading(&sample[..256].repeat(2), sample));
    assert!(explained.contains("error bound bounded"), "{explained}");
}

/// A local run would find a row that spoils its batch, and run the others again. A client cannot.
fn through_a_server(program: &Program, rows: &[Sample]) -> Answers {
    let client = Client::new(&program.client().unwrap()).unwrap();
    let server = Server::new(program, &RunOptions::new()).unwrap();
    let secret = client.generate_secret_key().unwrap();
    let [mut keys, mut request, mut response] = [(); 3].map(|()| Vec::new());
    client.write_eval_keys(&secret, &mut keys).unwrap();
    client.encrypt_keep_going(&secret, rows, &mut request).unwrap();
    server.evaluate(&server.read_eval_keys(&keys[..]).unwrap(), &request[..], &mut response).unwrap();
    client.decrypt_keep_going(&secret, &response[..]).unwrap()
}

#[test]
fn no_row_that_the_client_accepts_spoils_another() {
    for function in ["tanh", "quadratic"] {
        let model = Network::perceptron(&[6, 8, 2], function);
        // Cubes have tails, so the client accepts values far beyond them.
        let mut rows = samples(&model, 200);
        rows.iter_mut().flatten().flatten().for_each(|x| *x = x.powi(9) + 0.2 * *x);
        let program = model.compile(&CompileOptions::new().calibrate(rows.split_off(32)).max_error(0.05).batch(32));
        let program = program.unwrap();
        assert!(program.explain(&Default::default()).contains("costs only its own answer"), "{function}");

        for (row, size) in rows.iter_mut().zip([1.5, 2.0, 3.0, 4.0, 6.0, 9.0, 14.0]) {
            row[0].iter_mut().for_each(|x| *x = size * x.signum());
        }
        let answers = through_a_server(&program, &rows);
        assert!(answers.refused.iter().all(|it| it.sample < 7 && it.cause != Cause::SharedOverflow), "{function}");
        for (got, wanted) in answers.outputs.iter().zip(run(&model, Backend::Plain, &rows)) {
            assert!(got[0][0].is_nan() || distance(got, &wanted) <= 0.05, "{function}: {got:?} is not {wanted:?}");
        }
        assert!(!answers.outputs[0][0][0].is_nan(), "{function}: a row just past the samples is refused");
    }
}

#[test]
fn the_compiler_says_when_a_row_can_spoil_its_batch() {
    let mut network = Network::new(&[1, 4]);
    let mut x = INPUT.to_owned();
    for _ in 0..6 {
        x = network.op(&format!("mul {x}, {x}"));
    }
    let model = network.finish(&x);
    let program =
        model.compile(&CompileOptions::new().calibrate(samples(&model, 100)).max_error(0.05).batch(8)).unwrap();
    assert!(program.notices().iter().any(|notice| notice.contains("lose its whole batch")));
    assert!(program.explain(&Default::default()).contains("can cost its whole batch"));
}
