//! Keys and ciphertexts as files.

use std::io::Cursor;
use std::path::Path;

use chet_runtime::EncryptionKey::{Public, Secret};
use chet_runtime::{Client, Progress, SecretKey, Server, Sizes, client_module};

use super::*;

pub fn program(factor: f64) -> Module {
    let function = format!(
        "(%x: {CT}) {{
           %m = hisa.mul %x, %x
           %q = hisa.rescale %m
           %r = hisa.rot_left %q {{by = 1}}
           %y = hisa.mul_scalar %r {{value = {factor:?}}}
           return %y {{range = [0, 3], tolerance = 0.001}}, %x
         }}"
    );
    parse(&format!("slots = 4, batch = 2, {}", usual_params()), &function)
}

pub fn written(write: impl FnOnce(&mut Vec<u8>) -> chet_ir::Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    bytes
}

/// The two sides, and one file of each kind.
pub struct Exchange {
    pub client: Client,
    server: Server,
    pub secret: SecretKey,
    pub files: [Vec<u8>; 5],
}

const SECRET: usize = 0;
pub const PUBLIC: usize = 1;
pub const KEYS: usize = 2;
pub const REQUEST: usize = 3;
pub const RESPONSE: usize = 4;

impl Exchange {
    pub fn new(module: &Module, samples: &[Sample]) -> Self {
        let server = Server::new(module).unwrap();
        let client = Client::new(&Module::parse(Source::new("client", server.client_file()), None).unwrap()).unwrap();
        let secret = client.generate_secret_key().unwrap();
        let files = [
            written(|bytes| client.write_secret_key(&secret, bytes)),
            written(|bytes| client.write_public_key(&secret, bytes)),
            written(|bytes| client.write_eval_keys(&secret, bytes, &Progress::default())),
            written(|bytes| client.encrypt(Secret(&secret), samples, bytes, &Progress::default())),
            Vec::new(),
        ];
        let mut exchange = Self { client, server, secret, files };
        exchange.files[RESPONSE] = exchange.evaluate(&exchange.files[REQUEST]).unwrap();
        exchange
    }

    pub fn evaluate(&self, request: &[u8]) -> chet_ir::Result<Vec<u8>> {
        let (keys, mut response) =
            (self.server.read_eval_keys(&self.files[KEYS][..], &Progress::default())?, Vec::new());
        self.server.evaluate(&keys, request, &mut response, &Progress::default()).map(|_| response)
    }

    /// Reads `bytes` in the place of one of the files.
    fn read(&self, kind: usize, bytes: &[u8]) -> chet_ir::Result<()> {
        match kind {
            SECRET => self.client.read_secret_key(bytes).map(drop),
            PUBLIC => self.client.read_public_key(bytes).map(drop),
            KEYS => self.server.read_eval_keys(bytes, &Progress::default()).map(drop),
            REQUEST => self.evaluate(bytes).map(drop),
            _ => self.client.decrypt(&self.secret, bytes).map(drop),
        }
    }
}

fn one_sample() -> Exchange {
    Exchange::new(&program(3.0), &[vec![random(0, 4)]])
}

#[test]
fn samples_make_the_round_trip_under_either_key() {
    let (module, samples) = (program(3.0), [0, 1, 2].map(|seed| vec![random(seed, 4)]));
    let exchange = Exchange::new(&module, &samples);
    let Exchange { client, files, .. } = &exchange;
    let (secret, public) =
        (client.read_secret_key(&files[SECRET][..]).unwrap(), client.read_public_key(&files[PUBLIC][..]).unwrap());
    let response = exchange
        .evaluate(&written(|bytes| client.encrypt(Public(&public), &samples, bytes, &Progress::default())))
        .unwrap();
    let queried = client.query(&secret, &samples, &Progress::default(), |request| exchange.evaluate(request));
    for outputs in [client.decrypt(&secret, &files[RESPONSE][..]), client.decrypt(&secret, &response[..]), queried] {
        let outputs = outputs.unwrap().outputs;
        assert_eq!(outputs.len(), 3);
        for (x, output) in samples.iter().map(|sample| &sample[0]).zip(outputs) {
            assert_close(&output[0], &[1, 2, 3, 0].map(|at| 3.0 * x[at] * x[at]), 1e-3, "result");
            assert_close(&output[1], x, 1e-4, "argument");
        }
    }
    let replayed = client.query(&secret, &samples, &Progress::default(), |_| Ok(response.clone()));
    assert_refused(replayed, &["another request"]);
}

#[test]
fn sizes_are_exact() {
    let Exchange { client, server, secret, files } = one_sample();
    let sizes = Sizes::of(&program(3.0)).unwrap();
    let stated = [sizes.secret_key, sizes.public_key, sizes.eval_keys, sizes.request, sizes.response];
    assert_eq!(files.each_ref().map(|file| file.len() as u64), stated);
    let public = client.read_public_key(&files[PUBLIC][..]).unwrap();
    assert_eq!(
        written(|bytes| client.encrypt(Public(&public), &[vec![random(0, 4)]], bytes, &Progress::default())).len()
            as u64,
        sizes.public_request
    );
    // The result with a range goes at level 1, the lowest with room against a wrap, and the other at its own level.
    let bits: Vec<_> =
        params("real", &[49.0, 36.0, 36.0], &[49.0], "").1.iter().map(|q| u64::from(q.ilog2()) + 1).collect();
    assert_eq!(sizes.response, 128 + 2 * 32 + 2 * 8192 * (bits[0] + bits[1] + bits.iter().sum::<u64>()) / 8);
    let keys = server.read_eval_keys(&files[KEYS][..], &Progress::default()).unwrap();
    assert_eq!(client.eval_keys_name(&secret, Cursor::new(&files[KEYS])).unwrap(), keys.name());
}

/// The file with some of its header replaced, under a checksum that matches.
fn forged(file: &[u8], at: usize, field: &[u8]) -> Vec<u8> {
    let mut file = file.to_vec();
    file[at..][..field.len()].copy_from_slice(field);
    let checksum = blake3::hash(&file[..96]);
    file[96..128].copy_from_slice(checksum.as_bytes());
    file
}

#[test]
fn each_fault_of_each_kind_of_file_has_its_own_error() {
    let (exchange, other_program) = (one_sample(), Exchange::new(&program(2.0), &[vec![random(0, 4)]]));
    for (kind, file) in exchange.files.iter().enumerate() {
        let refused = |bytes: &[u8], words| assert_refused(exchange.read(kind, bytes), &[words]);
        exchange.read(kind, file).unwrap();
        refused(&[], "is empty");
        refused(b"module {}", "this is not a");
        refused(&other_program.files[kind], "wrong program");
        refused(&exchange.files[(kind + 1) % 5], "wrong kind of file");
        refused(&forged(file, 8, &[4]), "newer format version 4");
        refused(&forged(file, 12, &[9]), "has no kind 9");
        refused(&forged(file, 88, &(1u64 << 60).to_le_bytes()), "false length");
        refused(&forged(file, 80, &[0xff; 16]), "false length");
        refused(&[&file[..], b"\n"].concat(), "goes on past");
        [5, 127, 128, 200, file.len() - 1].into_iter().for_each(|length| refused(&file[..length], "truncated"));
        for at in (9..128).step_by(7).chain([128, file.len() / 2, file.len() - 1]) {
            let mut flipped = file.clone();
            flipped[at] ^= 4;
            refused(&flipped, "damaged");
        }
    }
}

#[test]
fn a_count_of_samples_past_the_data_allocates_nothing() {
    let exchange = one_sample();
    for kind in [REQUEST, RESPONSE] {
        let (file, samples) = (&exchange.files[kind], 1u64 << 40);
        let length = 128 + (file.len() as u64 - 128) * samples / 2;
        let header = forged(&file[..128], 80, &[samples, length].map(u64::to_le_bytes).concat());
        assert_refused(exchange.read(kind, &header), &["truncated"]);
    }
}

#[test]
fn an_unreduced_residue_is_refused_under_a_sound_checksum() {
    let exchange = one_sample();
    for kind in [SECRET, PUBLIC, REQUEST] {
        let mut file = exchange.files[kind].clone();
        let end = file.len() - 32;
        file[160..end].fill(0xff);
        let checksum = blake3::hash(&file[96..end]);
        file[end..].copy_from_slice(checksum.as_bytes());
        assert_refused(exchange.read(kind, &file), &["unreduced residue"]);
    }
}

#[test]
fn files_of_another_key_are_refused() {
    let (exchange, other) = (one_sample(), one_sample());
    [REQUEST, RESPONSE]
        .into_iter()
        .for_each(|kind| assert_refused(exchange.read(kind, &other.files[kind]), &["wrong key"]));
    assert_refused(exchange.client.eval_keys_name(&exchange.secret, Cursor::new(&other.files[KEYS])), &["wrong key"]);
}

#[test]
fn the_client_file_has_no_instructions_and_a_server_no_secret() {
    let client = client_module(&program(3.0)).unwrap();
    assert_eq!(client.ops.iter().map(|op| op.kind.to_string()).collect::<Vec<_>>(), ["hisa.server"]);
    assert_refused(Server::new(&client), &["client file"]);
    let function = format!("(%x: {CT}) {{\n%p = hisa.decrypt %x\n%y = hisa.encrypt %p\nreturn %y\n}}");
    let peeking = parse(&format!("slots = 4, {}", usual_params()), &function);
    assert_refused(Server::new(&peeking), &["needs the secret key", "test.chet:3:"]);
}

#[test]
fn a_server_encrypts_its_own_constants() {
    let function = format!(
        "(%x: {CT}) {{\n%p = hisa.encode {{values = {}}} : {}\n%y = hisa.encrypt %p\nreturn %y\n}}",
        sparse(&[1.5, -2.0]),
        CT.replace(".ct", ".pt")
    );
    let exchange = Exchange::new(&parse(&format!("slots = 2, {}", usual_params()), &function), &[vec![vec![0.0; 2]]]);
    let outputs = exchange.client.decrypt(&exchange.secret, &exchange.files[RESPONSE][..]).unwrap().outputs;
    assert_close(&outputs[0][0], &[1.5, -2.0], 1e-6, "constant");
}

/// These files are never made again: every release must open them.
#[test]
fn files_of_version_1_still_open() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/version-1");
    let (read, quiet) = (|name| std::fs::read(folder.join(name)).unwrap(), &Progress::default());
    let [client, program] = ["client.chet", "program.chet"].map(|name| Module::load(&folder.join(name)).unwrap());
    let (client, server) = (Client::new(&client).unwrap(), Server::new(&program).unwrap());
    let (secret, public) =
        (client.read_secret_key(&read("test.sk")[..]).unwrap(), client.read_public_key(&read("test.pk")[..]).unwrap());
    let keys = server.read_eval_keys(&read("test.ek")[..], quiet).unwrap();
    let fresh = written(|bytes| {
        client.encrypt(Public(&public), &[vec![vec![0.5, -1.0, 0.25, 1.0]]], bytes, &Progress::default())
    });
    let requests = [read("request.ct"), read("public-request.ct"), fresh];
    let responses =
        requests.map(|request| written(|bytes| server.evaluate(&keys, &request[..], bytes, quiet).map(drop)));
    for response in responses.into_iter().chain([read("response.ct")]) {
        assert_close(
            &client.decrypt(&secret, &response[..]).unwrap().outputs[0][0],
            &[2.0, 0.125, 2.0, 0.5],
            0.01,
            "stored",
        );
    }
}

/// These files are never made again. The response has a preface and a refusal list, and is for the keys of version 1.
#[test]
fn files_of_version_2_still_open() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    let (read, quiet) = (|name| std::fs::read(folder.join(name)).unwrap(), &Progress::default());
    let client = Client::new(&Module::load(&folder.join("version-1/client.chet")).unwrap()).unwrap();
    let server = Server::new(&Module::load(&folder.join("version-2/program.chet")).unwrap()).unwrap();
    let secret = client.read_secret_key(&read("version-1/test.sk")[..]).unwrap();
    let keys = server.read_eval_keys(&read("version-1/test.ek")[..], quiet).unwrap();
    let fresh = written(|bytes| server.evaluate(&keys, &read("version-2/request.ct")[..], bytes, quiet).map(drop));
    for response in [fresh, read("version-2/response.ct")] {
        let answers = client.decrypt(&secret, &response[..]).unwrap();
        assert_close(&answers.outputs[0][0], &[3.0, 0.1875, 3.0, 0.75], 0.01, "stored");
        assert_eq!(answers.refused.iter().map(|refusal| refusal.sample).collect::<Vec<_>>(), [1]);
        assert!(answers.programs.len() == 1 && answers.programs[0] != client.program());

        let mut damaged = response.clone();
        damaged[200] ^= 1;
        assert_refused(client.decrypt(&secret, &damaged[..]), &["damaged"]);
        assert_refused(client.decrypt(&secret, &response[..300]), &["truncated"]);
    }
}

#[test]
fn stored_keys_in_tiers_still_open() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/version-2/tiers");
    let (read, quiet) = (|name| std::fs::read(folder.join(name)).unwrap(), &Progress::default());
    let module = Module::load(&folder.join("program.chet")).unwrap();
    let (client, server) = (Client::new(&module).unwrap(), Server::new(&module).unwrap());
    let secret = client.read_secret_key(&read("test.sk")[..]).unwrap();
    let keys = server.read_eval_keys(&read("test.ek")[..], quiet).unwrap();
    let response = written(|bytes| server.evaluate(&keys, &read("request.ct")[..], bytes, quiet).map(drop));
    let answers = client.decrypt(&secret, &response[..]).unwrap();
    assert_close(&answers.outputs[0][0], &[1.0, 0.25, 1.0, 0.0625], 0.01, "stored");
}
