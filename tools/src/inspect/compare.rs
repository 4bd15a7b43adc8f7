//! The table of `--compare`: a run beside the same program's exact run, layer by layer.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, PoisonError};

use chet_dialects::ctensor::CipherTensor;
use chet_dialects::{Endpoint, Module, Range, Stage};
use chet_ir::{Result, Value};
use chet_runtime::{Backend, Options, Session};
use indexmap::IndexMap;

use super::layer_of;
use super::layers::room;
use super::table::{Table, or_dash};
use crate::{Program, Sample};

/// A tensor that is watched, and the values that hold it.
struct Watched<'a> {
    name: &'a str,
    /// By ciphertext.
    values: BTreeMap<usize, Value>,
    /// In `hisa`, where its elements lie.
    packing: Option<&'a CipherTensor>,
}

/// The inputs, the last tensor of each layer, and the outputs.
fn watched<'a>(Program { module, interface, .. }: &'a Program) -> Vec<Watched<'a>> {
    let in_hisa = Stage::of(module) == Stage::Hisa;
    let mut layers = IndexMap::<&str, Watched>::new();
    for op in module.ops.iter().filter(|op| op.results.iter().any(|&result| module.ty(result).is_secret())) {
        let (name, packing) = (layer_of(op), op.notes.packing.as_ref().filter(|_| in_hisa));
        let parts = if in_hisa { &op.notes.parts[..] } else { &[0] };
        if parts.len() != op.results.len() || (in_hisa && packing.is_none()) {
            continue;
        }
        let fresh = || Watched { name, values: BTreeMap::new(), packing };
        let tensor = layers.entry(name).or_insert_with(fresh);
        if tensor.packing != packing {
            *tensor = fresh();
        }
        let count = packing.map_or(1, |packing| packing.layout.ciphertexts());
        tensor.values.extend(parts.iter().copied().zip(op.results.clone()).filter(|(part, _)| *part < count));
    }
    let port = |Endpoint { name, values, port, .. }: &'a Endpoint| {
        let packing = port.packing.as_ref().filter(|_| in_hisa);
        Watched { name, values: values.iter().copied().enumerate().collect(), packing }
    };
    interface.inputs.iter().map(port).chain(layers.into_values()).chain(interface.outputs.iter().map(port)).collect()
}

/// What has been seen of one tensor.
#[derive(Clone, Default)]
struct Seen {
    range: Option<Range>,
    error: f64,
    /// The bits by which the largest slot, junk included, could grow within its modulus.
    headroom: Option<f64>,
}

impl Seen {
    fn see(&mut self, clear: f64, got: f64) {
        let point = Range { low: clear, high: clear };
        self.range = Some(self.range.map_or(point, |range| range.join(point)));
        let error = (got - clear).abs();
        self.error = self.error.max(if error.is_nan() { f64::INFINITY } else { error });
    }

    fn cells(&self, name: &str) -> Vec<String> {
        let bits = self.range.map(|range| (range.magnitude() / self.error).log2().max(0.0));
        vec![
            name.into(),
            or_dash(self.range.map(|range| figure(range.low))),
            or_dash(self.range.map(|range| figure(range.high))),
            format!("{:.1e}", self.error),
            if self.error == 0.0 { "exact".into() } else { or_dash(bits.map(|bits| format!("{bits:.1}"))) },
            or_dash(self.headroom.map(|bits| format!("{bits:.1}"))),
        ]
    }
}

fn figure(value: f64) -> String {
    if value == 0.0 || (1e-2..1e6).contains(&value.abs()) { format!("{value:.3}") } else { format!("{value:.2e}") }
}

fn headroom(module: &Module, value: Value, slots: &[f64]) -> Option<f64> {
    let largest = slots.iter().fold(0.0, |largest: f64, slot| largest.max(slot.abs()));
    room(module, value).filter(|_| largest > 0.0).map(|room| room - 1.0 - largest.log2())
}

/// The contents of each watched value, for each sample.
type Contents = HashMap<(usize, Value), Vec<f64>>;

/// Runs the samples with nothing checked or rounded, and returns each watched value's contents and the outputs.
fn observe(session: &Session<'_>, samples: &[Sample]) -> Result<(Contents, Vec<Sample>)> {
    let contents = Mutex::new(HashMap::new());
    let keep = |sample, value, slots: &[f64]| {
        contents.lock().unwrap_or_else(PoisonError::into_inner).insert((sample, value), slots.to_vec());
    };
    let outputs = session.run_observed(samples, &keep)?.outputs;
    Ok((contents.into_inner().unwrap_or_else(PoisonError::into_inner), outputs))
}

/// Compares `program` on the backend of `options` with itself on `plain`, and its outputs with those of `model`.
pub(crate) fn compare(
    program: &Program,
    model: Option<&Program>,
    samples: &[Sample],
    options: &Options,
) -> Result<String> {
    let (module, tensors) = (&program.module, watched(program));
    let mut options = options.clone();
    options.watch = tensors.iter().flat_map(|tensor| tensor.values.values().copied()).collect();
    let session = Session::load(module, &options)?;
    (options.backend, options.progress) = (Backend::Plain, Default::default());
    let exact = Session::load(module, &options)?;
    let model = model.map(|model| Session::load(&model.module, &Options::new(Backend::Plain))).transpose()?;
    let outputs = &program.interface.outputs;
    let (mut layers, mut results) = (vec![Seen::default(); tensors.len()], vec![Seen::default(); outputs.len()]);
    for samples in samples.chunks(module.header.batch.unwrap_or(1)) {
        let samples = &Vec::from_iter(samples.iter().map(|sample| program.interface.encode(sample).into_owned()));
        let ((clear, _), (got, answers)) = (observe(&exact, samples)?, observe(&session, samples)?);
        for (tensor, seen) in tensors.iter().zip(&mut layers) {
            let positions = tensor.packing.map(|packing| packing.layout.positions());
            for (sample, (&at, &value)) in (0..samples.len()).flat_map(|s| tensor.values.iter().map(move |v| (s, v))) {
                let Some((clear, got)) = clear.get(&(sample, value)).zip(got.get(&(sample, value))) else { continue };
                let slots: Vec<usize> = match &positions {
                    Some(all) => all.iter().filter(|p| p.ciphertext as usize == at).map(|p| p.slot as usize).collect(),
                    None => (0..clear.len()).collect(),
                };
                slots.into_iter().for_each(|slot| seen.see(clear[slot], got[slot]));
                seen.headroom = seen.headroom.into_iter().chain(headroom(module, value, clear)).reduce(f64::min);
            }
        }
        let truths = model.as_ref().map(|model| model.run_raw(samples)).transpose()?.unwrap_or_default().outputs;
        for (truth, answer) in truths.iter().zip(&answers) {
            for (seen, (truth, answer)) in results.iter_mut().zip(truth.iter().zip(answer)) {
                truth.iter().zip(answer).for_each(|(&truth, &answer)| seen.see(truth, answer));
            }
        }
    }
    let mut rows: Vec<_> = tensors.iter().zip(&layers).map(|(tensor, seen)| seen.cells(tensor.name)).collect();
    let against_model = outputs.iter().zip(&results).filter(|_| model.is_some());
    rows.extend(against_model.map(|(output, seen)| seen.cells(&format!("{}, against the model", output.name))));
    Ok(Table { headings: vec!["layer", "least", "greatest", "error", "bits left", "headroom"], words: 1, rows }
        .to_string())
}
