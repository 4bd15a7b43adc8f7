//! ONNX import. What is imported must read back from its print, and run, also once it is decomposed.
#![no_main]

use chet::Program;
use chet_dialects::Module;
use chet_fuzz::{is_small, rng_of, samples, shown, simulate};
use chet_ir::{PassCall, Source};
use chet_passes::{Context, Options, PASSES, PassManager};

fn decompose_and_run(mut module: Module, bytes: &[u8]) {
    let samples = samples(&module, &mut rng_of(bytes));
    simulate(&module, &samples);
    let context = Context::new(Options::default(), samples.clone());
    let calls = ["canonicalize", "decompose"].map(PassCall::new);
    let manager = PassManager::new(PASSES, &calls, &context).expect("two passes");
    if shown(manager.run(&mut module, |_, _, _| {})).is_some() && is_small(&module) {
        simulate(&module, &samples);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(program) = shown(Program::from_onnx(bytes)) {
        let text = program.to_string();
        let module = Module::parse(Source::new("printed", &text), None).unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(module.to_string(), text, "the text changes when it is read back");
        if is_small(&module) {
            decompose_and_run(module, bytes);
        }
    }
});
