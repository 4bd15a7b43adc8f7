//! Compiles an ONNX model, and runs it on encrypted samples.
//!
//!     cargo run --release --example classify -- MODEL.onnx SAMPLES.npy

use chet::{Backend, CompileOptions, Program, RunOptions, Session};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [model, samples] = &arguments[..] else { return Err("usage: classify MODEL.onnx SAMPLES.npy".into()) };

    let model = Program::load(model)?;
    let inputs = model.read_inputs(samples)?;
    let program = model.compile(&CompileOptions::new().calibrate(inputs.samples.clone()).max_error(0.01))?;
    inputs.notices.iter().chain(program.notices()).for_each(|notice| eprintln!("note: {notice}"));
    program.summary().iter().for_each(|summary| println!("{summary}"));

    let encrypted = Session::new(&program, &RunOptions::new())?;
    let clear = Session::new(&model, &RunOptions::new().backend(Backend::Plain))?;
    let first = &inputs.samples[..1];
    println!("encrypted {:.3?}", encrypted.run(first)?[0]);
    println!("clear     {:.3?}", clear.run(first)?[0]);
    Ok(())
}
