//! New weights for an old client: its file and its keys go on working, and the answers are the new model's.

use chet::{Answers, Backend, Client, CompileOptions, ErrorKind, Program, RunOptions, Sample, Server, Session};
use chet_dialects::Module;
use chet_ir::Source;
use chet_passes::{Context, Options, PASSES, PassManager, compile_for_client, compile_pipeline};

use crate::networks::Network;

const ERROR: f64 = 0.01;
const INPUTS: usize = 6;
const HIDDEN: usize = 8;

/// A fixed sequence that looks random, from -1 to 1.
fn noise(at: usize) -> f64 {
    ((at * at) as f64 * 12.9898).sin()
}

/// A perceptron whose weights have each moved by up to `drift` of their size.
fn model(activation: &str, outputs: usize, drift: f64) -> Program {
    let matrix = |rows: usize, columns: usize| {
        let weight = |at: usize| noise(at + rows) * (1.0 + drift * noise(at + 1000)) / (rows as f64).sqrt();
        let row = |row: usize| (0..columns).map(|column| weight(row * columns + column)).collect::<Vec<_>>();
        format!("{:?}", (0..rows).map(row).collect::<Vec<_>>())
    };
    let text = format!(
        "func @main(%x: tensor<1x{INPUTS}, secret>) {{
           %u = tensor.constant {{value = dense<{}>}}
           %v = tensor.constant {{value = dense<{}>}}
           %h = tensor.matmul %x, %u
           {activation}
           %y = tensor.matmul %a, %v
           return %y
         }}",
        matrix(INPUTS, HIDDEN),
        matrix(HIDDEN, outputs),
    );
    Program::parse(&text).unwrap()
}

const SQUARE: &str = "%a = tensor.mul %h, %h";
const TANH: &str = "%a = tensor.activation %h {function = tanh}";

fn samples(count: usize, factor: f64) -> Vec<Sample> {
    (0..count).map(|row| vec![(0..INPUTS).map(|at| factor * noise(5000 + row * INPUTS + at)).collect()]).collect()
}

fn options() -> CompileOptions {
    CompileOptions::new().calibrate(samples(100, 1.0))
}

/// A client with its keys, and a request that it has made.
struct Customer {
    client: Client,
    secret: chet::SecretKey,
    keys: Vec<u8>,
    request: Vec<u8>,
}

impl Customer {
    fn of(program: &Program) -> Self {
        Self::asking(program, &samples(2, 1.0))
    }

    fn asking(program: &Program, samples: &[Sample]) -> Self {
        let client = Client::new(&Program::parse(&program.client().unwrap().to_string()).unwrap()).unwrap();
        let secret = client.generate_secret_key().unwrap();
        let (mut keys, mut request) = (Vec::new(), Vec::new());
        client.write_eval_keys(&secret, &mut keys).unwrap();
        client.encrypt_keep_going(&secret, samples, &mut request).unwrap();
        Self { client, secret, keys, request }
    }

    fn ask(&self, program: &Program) -> chet::Result<Answers> {
        let server = Server::new(&Program::parse(&program.to_string())?, &RunOptions::new())?;
        let mut response = Vec::new();
        server.evaluate(&server.read_eval_keys(&self.keys[..])?, &self.request[..], &mut response)?;
        self.client.decrypt_keep_going(&self.secret, self.client.check_response(&self.request[..], &response[..])?)
    }
}

fn largest_error(answers: &Answers, model: &Program) -> f64 {
    let exact = Session::new(model, &RunOptions::new().backend(Backend::Plain)).unwrap().run(&samples(2, 1.0)).unwrap();
    let pairs = answers.outputs.iter().flatten().flatten().zip(exact.iter().flatten().flatten());
    pairs.map(|(found, wanted)| (found - wanted).abs()).max_by(f64::total_cmp).unwrap()
}

#[test]
fn old_keys_get_the_answers_of_the_new_weights() {
    for activation in [SQUARE, TANH] {
        let [first, second, third] = [0.0, 0.2, -0.1].map(|drift| model(activation, 3, drift));
        let old = first.compile(&options().max_error(ERROR)).unwrap();
        let customer = Customer::of(&old);
        let new = second.compile(&options().keep_client(&old.client().unwrap())).unwrap();
        let newer = third.compile(&options().keep_client(&new)).unwrap();
        let answers = [&old, &new, &newer].map(|program| customer.ask(program).unwrap());
        for (answers, model) in answers.iter().zip([&first, &second, &third]) {
            assert!(largest_error(answers, model) <= ERROR, "{activation}");
        }
        assert!(largest_error(&answers[1], &first) > ERROR, "the weights hardly differ");

        for (answers, program) in answers.iter().zip([&old, &new, &newer]) {
            let named = format!("program = {:?}", answers.programs[0]);
            assert!(program.client().unwrap().to_string().contains(&named));
        }
        let latecomer = Customer::of(&new);
        assert!(largest_error(&latecomer.ask(&newer).unwrap(), &third) <= ERROR);
        assert_eq!(latecomer.ask(&old).unwrap_err().kind(), ErrorKind::Mismatch);
    }
}

#[test]
fn a_table_is_still_measured_in_the_clients_units() {
    let model = |weight: f64| {
        let weights = format!("%w = tensor.constant {{value = dense<[[{:?}], [0.5]]>}}", weight / 1e5);
        Program::parse(&format!(
            "func @main(%x: tensor<1x2, secret>) {{\n{weights}\n%y = tensor.matmul %x, %w\nreturn %y }}"
        ))
        .unwrap()
    };
    let rows = |income: f64| (0..100).map(|at| vec![vec![income * noise(at), noise(at + 500)]]).collect::<Vec<_>>();
    let old = model(1.0).compile(&CompileOptions::new().calibrate(rows(1e5)).max_error(ERROR)).unwrap();
    assert!(old.to_string().contains("units ="));
    // Left to themselves, these samples would choose a smaller unit for the first column.
    let new = model(1.1).compile(&CompileOptions::new().calibrate(rows(4e4)).keep_client(&old)).unwrap();
    let answers = Customer::asking(&old, &[vec![vec![3e4, 0.5]]]).ask(&new).unwrap();
    assert!((answers.outputs[0][0][0] - 0.58).abs() <= ERROR, "{answers:?}");
}

#[test]
fn what_keeps_a_client_from_being_kept_is_said() {
    let old = model(SQUARE, 3, 0.0).compile(&options().max_error(ERROR)).unwrap();
    let deeper = "%b = tensor.mul %h, %h\n%c = tensor.mul %b, %b\n%a = tensor.mul %c, %c";
    let cases = [
        (model(SQUARE, 4, 0.0), options(), "the client expects `output0` [1, 3]"),
        (model(deeper, 3, 0.0), options(), "cannot keep the client"),
        (model(SQUARE, 3, 0.1), options().batch(4), "it was made with --batch 1"),
        (model(SQUARE, 3, 0.1), options().max_error(ERROR / 10.0), "too coarse"),
        (model(SQUARE, 3, 0.1), options().calibrate(samples(100, 255.0)), "it would refuse 100 of the 100 new samples"),
        (model(SQUARE, 3, 0.1), options().calibrate(samples(100, 1.0 / 255.0)), "scaled as the client's inputs are"),
    ];
    for (model, options, words) in cases {
        let error = model.compile(&options.keep_client(&old)).unwrap_err();
        assert!(error.to_string().contains(words) && error.kind() == ErrorKind::Compile, "{words}: {error}");
    }
}

/// With eight activations the ranges come from `approximate` alone, and the checks must still see them.
#[test]
fn a_client_with_bootstraps_is_kept_and_its_scaling_and_rounding_are_checked() {
    let widths = [&[INPUTS][..], &[HIDDEN; 12], &[3]].concat();
    let [first, second] = [0.0, 0.05].map(|drift| Network::retrained_perceptron(&widths, "tanh", drift));
    let old = first.compile(&options().max_error(ERROR).set("slots", 64)).unwrap();
    let new = second.compile(&options().keep_client(&old)).unwrap();
    let [before, after] = [&old, &new].map(|program| program.summary().unwrap());
    assert!(before.bootstraps > 0 && after.bootstraps > 0);
    assert_eq!((before.log_qp, before.key_bytes), (after.log_qp, after.key_bytes));
    let run = |program: &Program, backend| {
        let session = Session::new(program, &RunOptions::new().backend(backend)).unwrap();
        session.run(&samples(8, 1.0)).unwrap().concat().concat()
    };
    let answers = run(&new, Backend::Noise);
    let is_within =
        |model: &Program| run(model, Backend::Plain).iter().zip(&answers).all(|(a, b)| (a - b).abs() <= ERROR);
    assert!(is_within(&second) && !is_within(&first));

    let cases = [
        (options().max_error(ERROR / 4.0), "too coarse"),
        (options().calibrate(samples(100, 1.0 / 255.0)), "scaled as the client's inputs are"),
    ];
    for (options, words) in cases {
        let error = second.compile(&options.keep_client(&old)).unwrap_err().to_string();
        assert!(error.contains("cannot keep the client") && error.contains(words), "{words}: {error}");
    }
}

#[test]
fn a_kept_client_is_constraints_that_the_ordinary_passes_read_from_the_text() {
    let parse = |text: String| Module::parse(Source::new("text", text), None).unwrap();
    let client = parse(model(TANH, 3, 0.0).compile(&options().max_error(ERROR).batch(2)).unwrap().to_string());
    let context = Context::new(Options::default(), samples(100, 1.0));
    let mut whole = parse(model(TANH, 3, 0.1).to_string());
    let mut first = None;
    compile_for_client(&mut whole, &client, &context, |_, module, _| {
        first = first.take().or_else(|| Some(module.to_string()))
    })
    .unwrap();

    let mut text = first.unwrap();
    assert!(text.contains("plan = {client = {"), "{text}");
    for call in &compile_pipeline(&parse(text.clone()))[1..] {
        let mut module = parse(text);
        PassManager::new(PASSES, std::slice::from_ref(call), &context).unwrap().run(&mut module, |_, _, _| {}).unwrap();
        text = module.to_string();
    }
    assert!(text == whole.to_string() && !text.contains("plan ="), "{text}");
}
