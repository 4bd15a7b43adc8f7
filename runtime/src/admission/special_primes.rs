//! Refuses special primes that are too small for the scales at which keys are switched.
//!
//! A key switch adds an error of about a digit over the special modulus. The compiler keeps that under the error of a
//! rescale, but parameters written by hand can make it drown the values, and nothing else would tell.

use chet_backend_heaan::noise;
use chet_dialects::hisa::{HisaOp, KeyTable, Params, Place, key_uses};
use chet_dialects::{Interface, Module, Op, Port};
use chet_ir::{Result, error};

use crate::literal;
use crate::overflow::DEFAULT_TOLERANCE;
use crate::params::tier_literals;

/// A key switch is harmless up to this many times the error of a rescale to the least scale that the program allows.
const RESCALES: f64 = 16.0;

/// The place at which an op switches keys. A baby step acts on an operand, and any other switch on a result.
fn switched_at(module: &Module, op: &Op) -> Option<Place> {
    let slots = module.header.slots.unwrap_or(1);
    let baby = match op.kind.hisa()? {
        HisaOp::Linear { terms, .. } => terms.iter().find(|term| term.baby % slots != 0),
        _ => None,
    };
    let switched = baby.map_or(op.results.first(), |term| op.operands.get(term.input))?;
    module.ty(*switched).place()
}

/// The largest error that some output bears.
fn tolerance(interface: &Interface) -> f64 {
    let ports = interface.outputs.iter().map(|output| &output.port).filter(|port| !port.guard);
    let by_range = |port: &Port| DEFAULT_TOLERANCE * port.range.map_or(1.0, |range| range.magnitude().max(1.0));
    ports.map(|port| port.tolerance.unwrap_or_else(|| by_range(port))).fold(0.0, f64::max)
}

pub(super) fn check(module: &Module, params: &Params) -> Result<()> {
    let (literal, interface) = (literal(params), Interface::of(module)?);
    let noted = module.ops.iter().map(|op| op.notes.bits).chain(interface.inputs.iter().map(|input| input.port.bits));
    let least_bits = noted.flatten().fold(f64::INFINITY, f64::min);
    let rescale = noise::rounding(&literal, 1).total(literal.ring);
    let tolerance = tolerance(&interface);
    let by_level = |tier| (0..=params.top_level()).map(|level| noise::key_switch(tier, level).direct).collect();
    let switches: Vec<Vec<f64>> = tier_literals(params).iter().map(by_level).collect();
    let keys = KeyTable::of(module);
    for op in &module.ops {
        let (used, _) = key_uses(module, op);
        if used.is_empty() {
            continue;
        }
        let Some(Place { level, scale }) = switched_at(module, op) else { continue };
        let tier = keys.tier_for(&used, level).unwrap_or(0);
        let error = switches[tier][level] / scale.factor();
        let harmless = RESCALES * rescale / least_bits.min(scale.0).exp2();
        if error > harmless.max(tolerance) {
            let refusal = error!(Model: "the special primes are too small: {} would add an error of about {error:.1e} at scale {scale}", op.kind;
                help: "give `special` as many bits as the largest digit of `primes`, or run --select-params");
            return Err(module.error_at(&op.loc, refusal));
        }
    }
    Ok(())
}
