//! What a server can make a client show, and what flooding hides.

use std::path::Path;

use chet_runtime::EncryptionKey::Secret;
use chet_runtime::{Answers, Client, Progress, Server, client_fingerprint, client_module};

use super::files::{Exchange, KEYS, REQUEST, RESPONSE, written};
use super::*;

const SAMPLE: [f64; 4] = [0.53, -0.2, 0.1, 0.3];
const SCORES: &str = "range = [-1, 1], tolerance = 0.01";

/// A program that returns its argument, times a factor that it puts into the scale.
fn program(params: &str, factor: f64, output: &str) -> Module {
    let scale = -factor.log2();
    let function = format!(
        "(%x: {CT}) {{ %y = hisa.mul_scalar %x {{value = {factor:?}, scale = 2^{scale}}} return %y {{{output}}} }}"
    );
    parse(&format!("slots = 4, {params}"), &function)
}

fn serving(old: &Module, mut new: Module) -> Module {
    new.header.serves = Some(client_fingerprint(&client_module(old).unwrap()).unwrap());
    new
}

/// What a client whose own output is `own` makes of a server that states another, and multiplies by `factor`.
fn answers(own: &str, round_to: f64, factor: f64, stated: &str) -> chet_ir::Result<Answers> {
    let old = program(&usual_params(), 1.0, own);
    let Exchange { mut client, secret, files, .. } = Exchange::new(&old, &[vec![SAMPLE.to_vec()]]);
    client.round_to(round_to)?;
    let server = Server::new(&serving(&old, program(&usual_params(), factor, stated)))?;
    let keys = server.read_eval_keys(&files[KEYS][..], &Progress::default())?;
    let response = written(|bytes| server.evaluate(&keys, &files[REQUEST][..], bytes, &Progress::default()).map(drop));
    client.decrypt(&secret, &response[..])
}

#[test]
fn a_response_cannot_change_the_last_steps_or_the_labels() {
    let steps = |finish: &str| format!("{SCORES}, finish = {finish}");
    let argmax = steps("{op = argmax, axis = 0, shape = [1], labels = [3, 5, 7, 9]}");
    assert_eq!(answers(&argmax, 0.25, 2.0, &argmax).unwrap().outputs, [[[3.0]]]);
    let changes = [
        (SCORES.to_owned(), steps("{op = affine, alpha = 1e-3, shape = [4]}")),
        (steps("{op = affine, alpha = 2, shape = [4]}"), steps("{op = affine, alpha = 1e-3, shape = [4]}")),
        (steps("{op = softmax, axis = 0, shape = [4]}"), SCORES.to_owned()),
        (argmax.clone(), steps("{op = slice, shape = [1]}")),
        (argmax.clone(), steps("{op = argmax, axis = 0, shape = [1], labels = [4, 5, 7, 9]}")),
    ];
    for (own, stated) in changes {
        assert_refused(answers(&own, 0.25, 1.0, &stated), &["does not fit this client file", "last steps or labels"]);
    }
}

#[test]
fn a_response_keeps_to_the_clients_grid() {
    let rounded = |step, stated| answers(SCORES, step, 1.0, stated).unwrap().outputs.concat().concat();
    assert_eq!(rounded(0.25, "range = [-1, 1], tolerance = 1e-12"), [0.5, -0.25, 0.0, 0.25]);
    // Its own step would be 0.25, which is coarser than the client's but no multiple of it.
    assert_eq!(rounded(0.1875, "range = [-1, 1], tolerance = 4"), [0.375, -0.375, 0.0, 0.375]);
}

#[test]
fn a_response_cannot_magnify_the_error_past_the_rounding() {
    let magnified = |stated| answers(SCORES, 0.25, 2f64.powi(20), stated);
    assert_refused(magnified("range = [-1e6, 1e6], tolerance = 0.01"), &["far past the 4.01e0"]);
    for stated in ["tolerance = 0.01", "range = [-1, 1], limit = 1e9, tolerance = 0.01", "limit = 1, tolerance = 1e6"] {
        assert_eq!(magnified(stated).unwrap().refused.len(), 1, "{stated}");
    }
    let grown = answers(SCORES, 0.25, 16.0, "range = [-16, 16], tolerance = 0.01").unwrap();
    assert_eq!(grown.outputs, [[[8.5, -3.25, 1.5, 4.75]]]);
}

#[test]
fn a_refusal_quotes_only_a_rounded_value() {
    let refused = answers(SCORES, 0.25, 1.0, "limit = 1e-9, tolerance = 1e-9").unwrap().refused;
    assert!(refused[0].message.contains("reaches 5.00e-1"), "{refused:?}");
}

#[test]
fn a_response_cannot_lessen_the_flooding() {
    let flooded = format!("{SCORES}, flooding = 10");
    assert!(answers(&flooded, 0.25, 1.0, &flooded).is_ok());
    for stated in [SCORES, "tolerance = 0.01, flooding = 9", "tolerance = 0.005, flooding = 10"] {
        assert_refused(answers(&flooded, 0.25, 1.0, stated), &["flooded with less noise"]);
    }
}

#[test]
fn flooding_adds_fresh_noise_of_the_stated_deviation() {
    // The stated approximation makes the step of rounding equal to that deviation, 1/64.
    let function = format!("(%x: {CT}) {{ return %x {{tolerance = 1, approximation_error = 0.75, flooding = 10}} }}");
    let module = parse(&format!("slots = 8192, {}", usual_params()), &function);
    let samples = [vec![random(0, 8192)]];
    let Exchange { client, secret, files, .. } = Exchange::new(&module, &samples);
    let decrypted = || client.decrypt(&secret, &files[RESPONSE][..]).unwrap().outputs;
    assert_ne!(decrypted(), decrypted());
    let [noise, ckks] = [Backend::Noise, Backend::Ckks].map(|backend| run(&module, &samples, backend).unwrap());
    assert_eq!(noise, run(&module, &samples, Backend::Noise).unwrap());
    for outputs in [decrypted(), noise, ckks] {
        let squares: f64 = outputs[0][0].iter().zip(&samples[0][0]).map(|(y, x)| (64.0 * (y - x)).powi(2)).sum();
        let with_rounding = 1.0 + 1.0 / 12.0;
        assert_close(&[squares / 8192.0], &[with_rounding], 0.12, "the variance");
    }
    assert_eq!(run(&module, &samples, Backend::Plain).unwrap(), samples);
}

#[test]
fn a_secret_key_serves_only_the_parameters_that_it_was_made_under() {
    let old = program(&usual_params(), 1.0, SCORES);
    let client = Client::new(&old).unwrap();
    let secret = client.generate_secret_key().unwrap();
    let stored = written(|bytes| client.write_secret_key(&secret, bytes));
    let later = |params: &str| Client::new(&serving(&old, program(params, 2.0, SCORES))).unwrap();
    later(&usual_params()).read_secret_key(&stored[..]).unwrap();
    let others = [
        params("real", &[49.0, 40.0, 36.0], &[49.0], ""),
        params("real", &[49.0, 36.0, 36.0], &[48.0], ""),
        params("real", &[49.0, 36.0, 36.0], &[49.0], "1, 2"),
        params("complex", &[49.0, 36.0, 36.0], &[49.0], ""),
    ];
    for (params, _) in others {
        let later = later(&params);
        assert_refused(later.read_secret_key(&stored[..]), &["wrong parameters"]);
        let request = later.encrypt(Secret(&secret), &[vec![SAMPLE.to_vec()]], Vec::new(), &Progress::default());
        assert_refused(request, &["wrong parameters"]);
        assert_refused(later.write_eval_keys(&secret, Vec::new(), &Progress::default()), &["wrong parameters"]);
    }
}

/// The stored key is never made again. It is that of version 1, bound to its parameters.
#[test]
fn a_secret_key_of_version_3_still_opens() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    let read = |name| std::fs::read(folder.join(name)).unwrap();
    for module in ["version-1/client.chet", "version-2/program.chet"] {
        let client = Client::new(&Module::load(&folder.join(module)).unwrap()).unwrap();
        let unbound = client.read_secret_key(&read("version-1/test.sk")[..]).unwrap();
        assert!(written(|bytes| client.write_secret_key(&unbound, bytes)) == read("version-3/test.sk"));
        let secret = client.read_secret_key(&read("version-3/test.sk")[..]).unwrap();
        let answers = client.decrypt(&secret, &read("version-2/response.ct")[..]).unwrap();
        assert_close(&answers.outputs[0][0], &[3.0, 0.1875, 3.0, 0.75], 0.01, "stored");
    }
}
