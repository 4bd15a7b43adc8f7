//! The fixtures come from scripts/export_test_models.py and `scripts/onnx_differential.py --count 20 --save`.

mod batches;
mod constants;
mod control;
mod exactness;
mod files;
mod graphs;
mod inputs;
mod last_steps;
mod masks;
mod ports;
mod tables;
mod writer;

use chet_dialects::tensor::TensorOp;
use chet_dialects::{Interface, Module};
use chet_runtime::{Backend, Options, Sample};

use super::{ImportOptions, Imported};
use crate::data::tests::{archive, array, damaged, fixture, unzip};

fn import(path: &std::path::Path) -> chet_ir::Result<Imported> {
    super::import(path, &ImportOptions::new())
}

fn import_bytes(bytes: &[u8]) -> chet_ir::Result<Imported> {
    super::import_bytes(bytes, &ImportOptions::new())
}

fn run(module: &Module, samples: &[Sample]) -> Vec<Sample> {
    chet_runtime::run(module, samples, &Options::new(Backend::Plain)).unwrap().outputs
}

/// Checks a module against the `.npz` files of its inputs and of ONNX Runtime's outputs.
fn check(name: &str, module: &Module, inputs: &[u8], outputs: &[u8]) {
    let (interface, folder) = (Interface::of(module).unwrap(), tempfile::tempdir().unwrap());
    let samples = crate::data::tests::read_bytes(name, inputs, &interface.inputs).unwrap().samples;
    let path = folder.path().join("outputs.npz");
    crate::data::write(&path, &interface.outputs, &run(module, &samples)).unwrap();
    let (actual, expected) = (unzip(&std::fs::read(path).unwrap()), unzip(outputs));
    assert!(actual.keys().eq(expected.keys()), "{name}");
    for (actual, expected) in actual.values().map(|bytes| array(bytes)).zip(expected.values().map(|bytes| array(bytes)))
    {
        assert_eq!(actual.0, expected.0, "{name}");
        let close = actual.1.iter().zip(&expected.1).all(|(a, b)| (a - b).abs() <= 1e-4 + 1e-5 * b.abs());
        assert!(close, "{name}: {actual:?} is not {expected:?}");
    }
}

#[test]
fn exported_models_match_onnx_runtime() {
    let paths = std::fs::read_dir(fixture("models")).unwrap().map(|entry| entry.unwrap().path());
    let models: Vec<_> = paths.filter(|path| path.extension().is_some_and(|end| end == "onnx")).collect();
    assert_eq!(models.len(), 22);
    for path in models {
        let module = import(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display())).module;
        let [inputs, outputs] =
            ["inputs.npz", "outputs.npz"].map(|end| std::fs::read(path.with_extension(end)).unwrap());
        check(&path.display().to_string(), &module, &inputs, &outputs);
        assert!(module.ops.iter().all(|op| op.loc.layer.is_some()));
    }
}

#[test]
fn ops_with_random_attributes_match_onnx_runtime() {
    let files = archive("models/ops.zip");
    assert!(files.len() > 1400);
    for name in files.keys().filter_map(|name| name.strip_suffix(".onnx")) {
        let file = |end: &str| &files[&format!("{name}.{end}")];
        let module = import_bytes(file("onnx")).unwrap_or_else(|error| panic!("{name}: {error}")).module;
        check(name, &module, file("inputs.npz"), file("outputs.npz"));
    }
}

#[test]
fn a_logistic_regression_of_two_classes_needs_no_approximation() {
    let module = import(&fixture("models/skl2onnx-logistic-binary.onnx")).unwrap().module;
    assert!(!module.ops.iter().any(|op| matches!(op.kind.tensor(), Some(TensorOp::Activation { .. }))));
}

#[test]
fn a_damaged_model_gives_a_sound_module_or_an_error() {
    let files = archive("models/ops.zip");
    let models = files.iter().filter(|(name, _)| name.ends_with(".onnx"));
    let imported: Vec<_> =
        models.flat_map(|(_, bytes)| damaged(bytes, 50)).flat_map(|bytes| import_bytes(&bytes)).collect();
    assert!(imported.len() > 1000);
    imported.iter().for_each(|imported| imported.module.verify().unwrap());
}
