//! Searches for the rows on which a model's polynomials are most wrong, and prints them as JSON, the worst first.
//! scripts/search_wrong_answers.py runs them through the compiled program.
//!
//!     cargo run --release --example hardest_rows -- MODEL.onnx SAMPLES.npy MAX_ERROR

use chet::Program;
use chet_dialects::Module;
use chet_passes::{Context, Options, PASSES, PassManager, compile_pipeline, hardest_rows};

/// Any but the compiler's own, which is 0.
const SEED: u64 = 1;
const ROWS: usize = 8;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [model, samples, error] = &arguments[..] else {
        return Err("usage: hardest_rows MODEL.onnx SAMPLES.npy MAX_ERROR".into());
    };
    let model = Program::load(model)?;
    let mut options = Options::default();
    options.set("max-error", error)?;
    let context = Context::new(options, model.read_inputs(samples)?.samples);

    let folder = tempfile::tempdir()?;
    let path = folder.path().join("model.chet");
    model.save(&path)?;
    let mut module = Module::load(&path)?;
    let calls = Vec::from_iter(compile_pipeline(&module).into_iter().take_while(|call| call.name != "approximate"));
    PassManager::new(PASSES, &calls, &context)?.run(&mut module, |_, _, _| {})?;

    let mut rows = hardest_rows(module, &context, SEED)?;
    rows.truncate(ROWS);
    println!("{}", serde_json::to_string(&rows)?);
    Ok(())
}
