//! What the client and the server of a `hisa` module agree on: everything but its instructions.

use chet_backend_heaan::BootstrapPlan;
use chet_dialects::hisa::{Ct, KeyTable, Params, Place};
use chet_dialects::{Endpoint, Interface, Module, Type};
use chet_ir::Result;

use crate::bootstrap_plan;
use crate::overflow::{MODULUS_HEADROOM, UNIFORM_HEADROOM_BITS, overflow_bound};
use crate::rounding_step::rounding_step;

pub(crate) struct Contract {
    pub interface: Interface,
    pub params: Option<Params>,
    /// The bootstrap of `params`. It has keys of its own.
    pub bootstrap: Option<BootstrapPlan>,
    /// The keys that the module lists, or else those that it uses.
    pub keys: KeyTable,
    pub slots: usize,
    pub lanes: usize,
    /// The samples in one evaluation.
    pub batch: usize,
    pub arguments: Vec<Ct>,
    /// The results as they are sent, which may be at a lower level than they are computed at.
    pub results: Vec<Ct>,
    /// For each output that is no guard: the step to which it is rounded.
    pub steps: Vec<f64>,
}

impl Contract {
    pub fn of(module: &Module) -> Result<Self> {
        let (header, interface) = (&module.header, Interface::of(module)?);
        let ct = |value| if let Type::Ct(ct) = module.ty(value) { *ct } else { Ct::default() };
        let mut results = Vec::new();
        for output in &interface.outputs {
            let lower = |place| header.params.as_ref().map_or(place, |params| lowest_place(params, output, place));
            results.extend(output.values.iter().map(|&x| Ct { place: ct(x).place.map(lower), ..ct(x) }));
        }
        let step = |output: &Endpoint| {
            rounding_step(&output.port, header.params.as_ref(), output.values.iter().filter_map(|&x| ct(x).place))
        };
        Ok(Self {
            steps: interface.outputs.iter().filter(|output| !output.port.guard).map(step).collect(),
            params: header.params.clone(),
            bootstrap: header.params.as_ref().map(bootstrap_plan).transpose()?.flatten(),
            keys: KeyTable::of(module),
            slots: header.slots.unwrap_or(1),
            lanes: header.lanes(),
            batch: header.batch.unwrap_or(1),
            arguments: module.args.iter().map(|(value, _)| ct(*value)).collect(),
            results,
            interface,
        })
    }

    /// The real slots of one period.
    pub fn width(&self) -> usize {
        self.slots * self.lanes
    }
}

/// The modulus at a place, in the unit of the values.
pub(crate) fn modulus(params: &Params, place: Place) -> f64 {
    (params.bits_at(place.level) - place.scale.0).min(1000.0).exp2()
}

/// The lowest level that leaves an output its headroom. Where the size of some slot is unknown, none is given up.
fn lowest_place(params: &Params, output: &Endpoint, place: Place) -> Place {
    let known = output.port.packing.as_ref().is_some_and(|packing| !packing.layout.junk);
    let Some(bound) = overflow_bound(&output.port).filter(|_| known) else { return place };
    let roomy =
        |lower: &Place| modulus(params, *lower) / 2.0 >= MODULUS_HEADROOM * bound * UNIFORM_HEADROOM_BITS.exp2();
    (0..place.level).map(|level| Place { level, ..place }).find(roomy).unwrap_or(place)
}
