//! The `chet` crate.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use chet::{
    Answers, Array, Backend, Cause, Client, CompileOptions, CostModel, ErrorKind, ImportOptions, Inputs, Program,
    Progress, Refusal, Remote, Result, RunOptions, Sample, SecretKey, Server, Session, TensorInfo,
};

use super::{assert_near, has};

fn model() -> Result<Program> {
    Program::parse("func @main(%x: tensor<1x2, secret>) { %y = tensor.mul %x, %x return %y }")
}

fn options() -> CompileOptions {
    CompileOptions::new().input_range(-2.0, 2.0).columns(["a", "b"]).cost_model(CostModel::default())
}

fn compiled() -> Result<Program> {
    model()?.compile(&options().max_error(0.01))
}

/// The second is refused.
fn samples() -> [Sample; 2] {
    [vec![vec![0.5, -1.5]], vec![vec![1e6, 0.0]]]
}

#[track_caller]
fn assert_answers(answers: Answers) {
    let Answers { outputs, refused, .. } = answers;
    assert_near(&outputs[0][0], &[0.25, 2.25]);
    assert!(outputs[1][0][0].is_nan());
    let [Refusal { sample: 1, cause: Cause::InputRange, message, help, .. }] = &refused[..] else {
        panic!("{refused:?}")
    };
    let _: (&String, &Option<String>) = (message, help);
}

#[test]
fn the_types_keep_their_traits_and_words() {
    has!(Answers, ImportOptions, Progress, CostModel: Clone + Debug + Default + Send + Sync);
    has!(Array, Refusal, CostModel: Clone + Debug + PartialEq);
    has!(Cause, ErrorKind: Copy + Debug + Eq + Hash);
    has!(Remote: Debug + Send + Sync);
    has!(CostModel: Copy);
    has!(Refusal: Display);
    has!(Cause: Ord);

    use Cause::*;
    let words = [NotFinite, InputRange, Guard, Overflow, SharedOverflow, Category, LastStep].map(Cause::word);
    assert_eq!(words.join(" "), "not_finite input_range guard overflow shared_overflow category last_step");
    use ErrorKind::*;
    let kinds = [Io, Model, Options, Compile, Data, Refused, Mismatch, Insecure, Resources, Server, Cancelled];
    assert!(ErrorKind::default() == Other && !kinds.contains(&Other));
}

#[test]
fn a_model_is_imported_with_options() -> Result<(), Box<dyn std::error::Error>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/models/skl2onnx-logistic-names.onnx");
    let options = ImportOptions::new().last_step_on_server(false);
    let model = Program::from_onnx_with(&std::fs::read(&path)?, &options)?;
    assert_eq!(model.outputs(), Program::load_with(&path, &options)?.outputs());
    let TensorInfo { classes, whole, categories, .. } = &model.outputs()[0];
    assert!(!classes.is_empty() && *whole && categories.is_empty());
    let missing = Program::load_with("missing.onnx", &options.size("tokens", 4usize));
    assert_eq!(missing.unwrap_err().kind(), ErrorKind::Io);
    Ok(())
}

#[test]
fn a_program_is_explained_and_priced() -> Result<()> {
    let program = compiled()?;
    let rates = CostModel::from_json(&CostModel::default().to_json())?;
    let _: fn() -> Result<CostModel> = CostModel::measure;
    assert!(program.predicted_seconds(&rates).is_some_and(|seconds: f64| seconds > 0.0));
    assert!(program.explain(&rates).contains("128-bit") && program.explain_html(&rates).contains("<table"));
    let report: serde_json::Value = serde_json::from_str(&program.report(&rates)).expect("it is JSON");
    let fields = "log_n log_qp security levels slots batch layout rotation_keys key_bytes request_bytes response_bytes \
                  bootstraps bootstrap_log_n bootstrap_log_qp failure_chance predicted_seconds";
    fields.split(' ').for_each(|field| assert!(report.get(field).is_some(), "{field}"));
    let summary = program.summary().expect("it is compiled");
    assert_eq!((summary.bootstraps, summary.failure_chance), (0usize, 0f64));
    let _: CompileOptions = options().batch_auto();
    Ok(())
}

#[test]
fn work_is_followed_and_cancelled() -> Result<()> {
    let heard = Arc::new(AtomicU64::new(0));
    let counter = heard.clone();
    let progress = Progress::new(move |_: &str, _: u64, _: u64| _ = counter.fetch_add(1, Ordering::Relaxed));
    Session::new(&compiled()?, &RunOptions::new().progress(progress.clone()))?.run(&samples()[..1])?;
    assert!(heard.load(Ordering::Relaxed) > 0);
    let cancelled = model()?.compile(&options().progress(progress.cancel_when(|| true)));
    assert_eq!(cancelled.unwrap_err().kind(), ErrorKind::Cancelled);
    Ok(())
}

#[test]
fn tables_and_arrays_go_through_a_session() -> Result<(), Box<dyn std::error::Error>> {
    let program = compiled()?;
    assert_eq!(program.inputs()[0].columns, ["a", "b"]);
    assert_eq!(program.match_columns(&["b", "a"])?, Some(vec![1usize, 0]));
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("x.csv"), "b,a\n-1.5,0.5\n0,1e6\n")?;
    let Inputs { samples: read, columns, .. } = program.read_inputs_keep_going(folder.path().join("x.csv"))?;
    let _: Vec<String> = columns;
    assert_eq!(read, samples());

    let session = Session::new(&program, &RunOptions::new().backend(Backend::Plain))?;
    assert_answers(session.run_keep_going(&read)?);
    let error = session.run(&read).unwrap_err();
    assert_eq!((error.kind(), error.refused().len()), (ErrorKind::Refused, 1));
    let arrays = [Array { shape: vec![2, 2], data: vec![0.5, -1.5, 1.0, 0.0] }];
    let joined: Vec<Array> = program.join_outputs(&session.run(&program.split_inputs(&arrays)?.samples)?)?;
    assert_eq!(joined, session.run_arrays(&arrays)?);
    assert_near(&joined[0].data, &[0.25, 2.25, 1.0, 0.0]);
    Ok(())
}

#[test]
fn a_client_keeps_going_and_is_kept() -> Result<()> {
    let old = compiled()?.client()?;
    let mut client = Client::new(&old)?.with_progress(Progress::default());
    client.require_security(128u32)?;
    assert_eq!(client.require_security(192).unwrap_err().kind(), ErrorKind::Insecure);
    client.round_to(0.25)?;
    assert_eq!(client.rounding_steps(), [0.25]);

    let secret = client.generate_secret_key()?;
    let [mut public, mut keys, mut own, mut others] = [(); 4].map(|()| Vec::new());
    client.write_public_key(&secret, &mut public)?;
    client.write_eval_keys(&secret, &mut keys)?;
    let refused: Vec<Refusal> = client.encrypt_keep_going(&secret, &samples(), &mut own)?;
    let public = client.read_public_key(&public[..])?;
    assert_eq!(client.encrypt_public_keep_going(&public, &samples(), &mut others)?, refused);

    let server = Server::new(&model()?.compile(&options().keep_client(&old))?, &RunOptions::new())?;
    let keys = server.read_eval_keys(&keys[..])?;
    for request in [own, others] {
        let mut response = Vec::new();
        server.evaluate(&keys, &request[..], &mut response)?;
        let answers = client.decrypt_keep_going(&secret, client.check_response(&request[..], &response[..])?)?;
        assert_eq!(answers.programs.len(), 1);
        assert_answers(answers);
    }
    Ok(())
}

#[test]
fn a_query_checks_its_files_before_it_sends_anything() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(&compiled()?)?;
    let secret = client.generate_secret_key()?;
    let folder = tempfile::tempdir()?;
    let stored = folder.path().join("sk");
    client.write_secret_key(&secret, std::fs::File::create(&stored)?)?;
    assert!(SecretKey::is_in(&stored));

    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let remote = Remote::new(&format!("http://{}", listener.local_addr()?), Some("short"), Duration::from_secs(1))?;
    let warnings: Vec<String> = remote.warnings();
    assert!(!warnings.is_empty());
    let all: Result<Vec<Sample>> = client.query(&remote, &secret, &stored, &samples());
    assert_eq!(all.unwrap_err().kind(), ErrorKind::Refused);
    let some: Result<Answers> = client.query_keep_going(&remote, &secret, &stored, &samples());
    assert_eq!(some.unwrap_err().kind(), ErrorKind::Mismatch);
    Ok(())
}
