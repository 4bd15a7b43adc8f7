//! What each layer of a program costs: the table of `--explain`.

use std::collections::HashSet;

use chet_dialects::ctensor::{CipherTensor, Kernel};
use chet_dialects::hisa::HisaOp;
use chet_dialects::{Endpoint, Kind, Module, Op, Shape, ShapeText, Type};
use chet_ir::Value;
use indexmap::IndexMap;

use super::table::{Table, or_dash};
use super::{Seconds, layer_of};
use crate::Program;

/// One layer, or one input. What its stage has not yet decided is `None`.
#[derive(Default)]
pub(super) struct Layer {
    pub name: String,
    shape: Option<Shape>,
    /// Its result.
    pub packing: Option<CipherTensor>,
    kernel: Option<Kernel>,
    /// The highest level that it reads, and the lowest that it writes.
    levels: Option<(usize, usize)>,
    /// The most bits of the modulus that any path through it turns into scale, whichever layer then rescales them away.
    pub spent: f64,
    /// The bits that this path leaves above the scale.
    pub room: Option<f64>,
    rotations: Option<usize>,
    bootstraps: usize,
    seconds: Option<f64>,
}

/// The rotations that an instruction does. Terms of `hisa.linear` share theirs.
fn rotations(instruction: &HisaOp, slots: usize) -> usize {
    let HisaOp::Linear { terms, .. } = instruction else { return instruction.rotations(slots).len() };
    let steps = terms.iter().flat_map(|term| [(true, term.input, term.baby), (false, term.output, term.giant)]);
    steps.filter(|(.., step)| step % slots != 0).collect::<HashSet<_>>().len()
}

impl Layer {
    fn input(module: &Module, input: &Endpoint) -> Self {
        let ty = module.ty(input.values[0]);
        let packing = if let Type::Cipher(cipher) = ty { Some(cipher.clone()) } else { input.port.packing.clone() };
        let levels = ty.place().map(|place| (place.level, place.level));
        let (spent, room) = (ty.place().map_or(0.0, |place| place.scale.0), room(module, input.values[0]));
        Self {
            name: input.name.clone(),
            shape: Some(input.shape.clone()),
            spent,
            room,
            packing,
            levels,
            ..Self::default()
        }
    }

    fn add(&mut self, module: &Module, op: &Op) {
        let result = op.results.first().map(|&result| module.ty(result));
        if let (Kind::Cipher(cipher), Some(Type::Cipher(packing))) = (&op.kind, result) {
            (self.packing, self.kernel) = (Some(packing.clone()), Some(cipher.schedule.kernel));
        }
        if let Some(Type::Secret(shape) | Type::Fused(shape)) = result {
            self.shape = Some(shape.clone());
        }
        self.packing = op.notes.packing.clone().or(self.packing.take());
        self.kernel = op.notes.schedule.as_ref().map(|schedule| schedule.kernel).or(self.kernel);
        let Some(instruction) = op.kind.hisa() else { return };
        *self.rotations.get_or_insert(0) += rotations(instruction, module.header.slots.unwrap_or(1));
        if matches!(instruction, HisaOp::Bootstrap { .. }) {
            self.bootstraps += 1;
            return;
        }
        let read = op.operands.first().and_then(|&operand| module.ty(operand).place());
        if let Some((read, written)) = read.zip(result.and_then(Type::place)) {
            // Dropping levels brings an operand down to where the work starts.
            let read = if matches!(instruction, HisaOp::DropLevel { .. }) { written } else { read };
            let (high, low) = self.levels.unwrap_or((read.level, written.level));
            self.levels = Some((high.max(read.level), low.min(written.level)));
        }
    }

    fn cells(&self, slots: Option<usize>) -> Vec<String> {
        let layout = self.packing.as_ref().map(|packing| &packing.layout);
        let used = layout.zip(slots).map(|(layout, slots)| {
            let filled = layout.elements() * layout.copies.iter().map(|repeat| repeat.count).product::<usize>();
            format!("{:.1}%", 100.0 * filled as f64 / (layout.ciphertexts() * slots) as f64)
        });
        let levels =
            self.levels.map(|(high, low)| if high == low { high.to_string() } else { format!("{high}→{low}") });
        vec![
            self.name.clone(),
            or_dash(
                self.packing
                    .as_ref()
                    .map(|packing| &packing.shape)
                    .or(self.shape.as_ref())
                    .map(|shape| ShapeText(shape)),
            ),
            or_dash(layout),
            or_dash(self.kernel),
            or_dash(layout.map(|layout| layout.ciphertexts())),
            or_dash(used),
            or_dash(levels),
            or_dash(self.rotations),
            or_dash(self.seconds.map(Seconds)),
        ]
    }
}

/// The inputs, then each layer that works on encrypted values. `seconds` has each op's predicted time, if known.
pub(super) fn layers(Program { module, interface, .. }: &Program, seconds: Option<&[f64]>) -> Vec<Layer> {
    let (mut layers, mut spent) = (IndexMap::<&str, Layer>::new(), vec![("", 0.0f64); module.value_count()]);
    for (at, op) in module.ops.iter().enumerate() {
        if !op.results.iter().any(|&result| module.ty(result).is_secret()) {
            continue;
        }
        let name = layer_of(op);
        let layer = layers.entry(name).or_insert_with(|| Layer { name: name.into(), ..Layer::default() });
        layer.add(module, op);
        if let Some(seconds) = seconds {
            *layer.seconds.get_or_insert(0.0) += seconds[at];
        }
        let own = op.operands.iter().map(|operand| spent[operand.index()]).filter(|(owner, _)| *owner == name);
        let bits = own.fold(0.0, |most: f64, (_, bits)| most.max(bits)) + spent_bits(module, op).unwrap_or(0.0);
        op.results.iter().for_each(|result| spent[result.index()] = (name, bits));
        if bits >= layer.spent {
            (layer.spent, layer.room) = (bits, room(module, op.results[0]));
        }
    }
    interface.inputs.iter().map(|input| Layer::input(module, input)).chain(layers.into_values()).collect()
}

/// The bits of a value's modulus that lie above its scale. Rescaling leaves them as they are.
pub(super) fn room(module: &Module, value: Value) -> Option<f64> {
    let place = module.ty(value).place()?;
    Some(module.header.params.as_ref()?.bits_at(place.level) - place.scale.0)
}

fn spent_bits(module: &Module, op: &Op) -> Option<f64> {
    if matches!(op.kind.hisa()?, HisaOp::DropLevel { .. } | HisaOp::Bootstrap { .. } | HisaOp::Server { .. }) {
        return None;
    }
    let ciphertexts = op.operands.iter().filter(|&&operand| module.ty(operand).is_secret());
    Some(ciphertexts.filter_map(|&operand| room(module, operand)).reduce(f64::min)? - room(module, op.results[0])?)
}

pub(super) fn table(module: &Module, layers: &[Layer]) -> Table {
    let mut headings =
        vec!["layer", "shape", "layout", "kernel", "ciphertexts", "slots used", "level", "rotations", "predicted"];
    let mut rows: Vec<_> = layers.iter().map(|layer| layer.cells(module.header.slots)).collect();
    if let Some(rotations) = layers.iter().filter_map(|layer| layer.rotations).reduce(|a, b| a + b) {
        let seconds = layers.iter().filter_map(|layer| layer.seconds).reduce(|a, b| a + b);
        let mut total = vec![String::new(); headings.len() - 2];
        total[0] = "total".into();
        rows.push([total, vec![rotations.to_string(), or_dash(seconds.map(Seconds))]].concat());
    }
    let all: usize = layers.iter().map(|layer| layer.bootstraps).sum();
    if all > 0 {
        let column = headings.len() - 1;
        headings.insert(column, "bootstraps");
        for (row, count) in rows.iter_mut().zip(layers.iter().map(|layer| layer.bootstraps).chain([all])) {
            row.insert(column, or_dash(Some(count).filter(|&count| count > 0)));
        }
    }
    Table { headings, words: 4, rows }
}

/// The table by layer, over the parameters and sizes.
pub(crate) fn explain(program: &Program, seconds: Option<&[f64]>) -> String {
    let table = table(&program.module, &layers(program, seconds));
    match program.summary() {
        Some(summary) => {
            let memory = super::memory::sentence(program).map(|text| format!("{:12}{text}\n", "memory"));
            let memory = memory.unwrap_or_default();
            let flooding = super::flooding::lines(&program.interface);
            format!("{table}\n{summary}{memory}{flooding}{}", super::bound::lines(&program.module, &program.interface))
        }
        None => format!("{table}\nThe program has no parameters yet. Add --compile to fill in the table.\n"),
    }
}
