//! The library as a user meets it, and what the suites cannot ask of the tools.

use std::io::Write;
use std::process::{Command, Stdio};

use chet::{Backend, CompileOptions, Program, RunOptions, Session};

const PRODUCT: &str = r#"func @main(%a: tensor<2, secret> {name = "a"}, %b: tensor<1, secret>) {
  %y = tensor.mul %a, %b
  return %y {name = "y"}
}"#;

#[test]
fn a_program_is_compiled_saved_loaded_and_run() {
    let (folder, model) = (tempfile::tempdir().unwrap(), Program::parse(PRODUCT).unwrap());
    let samples = vec![vec![vec![1.0, -2.0], vec![3.0]], vec![vec![0.5, 2.0], vec![-1.0]]];
    let options = CompileOptions::new().calibrate(samples.clone()).max_error(0.01).security(192).batch(2);
    model.compile(&options).unwrap().save(folder.path().join("p.chet")).unwrap();

    let program = Program::load(folder.path().join("p.chet")).unwrap();
    let summary = program.summary().unwrap();
    assert_eq!((summary.security, summary.batch, model.summary()), (192, 2, None));
    assert_eq!((program.inputs(), program.outputs()), (model.inputs(), model.outputs()));
    assert_eq!(program.client().unwrap().summary(), Some(summary));
    for backend in [Backend::Ckks, Backend::Noise, Backend::Plain] {
        let session = Session::new(&program, &RunOptions::new().backend(backend)).unwrap();
        let got = session.run(&samples).unwrap().concat().concat();
        assert_eq!(got.len(), 4);
        assert!(got.iter().zip([3.0, -6.0, -0.5, -2.0]).all(|(got, wanted)| (got - wanted).abs() <= 0.01), "{got:?}");
    }
}

#[test]
fn wrong_options_and_samples_are_errors() {
    let model = Program::parse(PRODUCT).unwrap();
    let refusal = |options: CompileOptions| model.compile(&options).unwrap_err().message().to_owned();
    assert_eq!(
        refusal(CompileOptions::new().max_error(f64::NAN)),
        "option `max-error=NaN`: expected a number above zero"
    );
    assert_eq!(refusal(CompileOptions::new().set("speed", 9)), "option `speed=9`: there is no option `speed`");
    assert_eq!(
        refusal(CompileOptions::new().calibrate(vec![vec![vec![1.0]]])),
        "calibration sample 0 has tensors of [1] values, not [2, 1]"
    );
    assert!(Session::new(&model, &RunOptions::new()).unwrap_err().message().contains("needs encryption parameters"));
}

#[test]
fn a_closed_pipe_ends_a_tool_quietly() {
    let mut tool = Command::new(env!("CARGO_BIN_EXE_chet-opt"));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut child = tool.arg("-").stdin(Stdio::piped()).stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(PRODUCT.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &[][..]));
}
