//! ONNX import. What is imported must read back from its print, and run.
#![no_main]

use chet::Program;
use chet_dialects::Module;
use chet_fuzz::{is_small, rng_of, samples, shown, simulate};
use chet_ir::Source;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(program) = shown(Program::from_onnx(bytes)) {
        let text = program.to_string();
        let module = Module::parse(Source::new("printed", &text), None).unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(module.to_string(), text, "the text changes when it is read back");
        if is_small(&module) {
            simulate(&module, &samples(&module, &mut rng_of(bytes)));
        }
    }
});
