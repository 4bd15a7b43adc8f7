//! A program with new weights that serves the client file, and so the keys, of an older one.
//!
//! It has the older one's parameters, keys and inputs. Its results may lie elsewhere, at other scales, and have other
//! ranges and guards. So each of its responses begins with its own client file, which the decryptor follows as far as
//! that agrees with the one in hand. The server chose that file, so it has no say in what the user may be given: the last
//! steps, the labels and the grid of rounded values are always those of the client's own.

use blake3::Hash;
use chet_dialects::hisa::served_program;
use chet_dialects::{Endpoint, Interface, Module, Port};
use chet_ir::{Result, Source, bail, ensure, error};

use super::file::Format;
use super::fingerprint;
use super::shapes::Shapes;
use crate::contract::Contract;
use crate::overflow::{OVERFLOW_FACTOR, overflow_bound};

/// New weights may give outputs this many times the largest that the client file accepts. Larger ones would hold more
/// steps of rounding, and so could show as much of the error as a finer step would.
const MOST_GROWTH: f64 = 16.0;

/// What a client file fixes: its contract, its files, and the hash of its program.
pub(super) struct Terms {
    pub contract: Contract,
    pub format: Format,
    pub program: String,
    /// Whether its program was compiled to serve an older client file.
    pub is_successor: bool,
}

impl Terms {
    /// For a verified client file.
    pub fn of(client: &Module) -> Result<Self> {
        let Some(program) = served_program(client) else {
            bail!(Model: "this is not a client file"; help: "`chet-opt --emit-client` writes one")
        };
        let contract = Contract::of(client)?;
        let fingerprint = match &client.header.serves {
            Some(hash) => Hash::from_hex(hash).map_err(|_| error!(Model: "`serves` must be 64 hexadecimal digits"))?,
            None => fingerprint::of_files(&contract, program),
        };
        let format = Format { shapes: Shapes::of(&contract)?, fingerprint };
        Ok(Self { contract, format, program: program.into(), is_successor: client.header.serves.is_some() })
    }

    /// The terms in the client file at the start of a response. They show no more than these do.
    pub fn successor(&self, text: Vec<u8>) -> Result<Self> {
        let client = Module::parse(Source::decode("<the response's client file>", text)?, None)?;
        let mut new = Self::of(&client)?;
        let is_hash = Hash::from_hex(&new.program).is_ok();
        ensure!(
            is_hash && new.format.fingerprint == self.format.fingerprint,
            "it was compiled for another client file"
        );
        check_contracts(&self.contract, &new.contract)?;
        for (step, own) in new.contract.steps.iter_mut().zip(&self.contract.steps) {
            *step = own * (*step / own).ceil().max(1.0);
        }
        for (output, own) in new.contract.interface.outputs.iter_mut().zip(shown(&self.contract.interface.outputs)) {
            limit_growth(&mut output.port, &own.port);
        }
        Ok(new)
    }
}

/// Keeps what is accepted of a successor's output within reach of what the client's `own` accepts.
fn limit_growth(port: &mut Port, own: &Port) {
    let Some(most) = overflow_bound(own).map(|bound| MOST_GROWTH * bound) else { return };
    if overflow_bound(port).is_none_or(|bound| bound > most) {
        port.limit = Some(most);
        // The tolerance is accepted on top of the limit.
        port.tolerance = port.tolerance.map(|tolerance| tolerance.min(most));
    }
}

/// The value of `serves` for a program that is to serve this client file.
pub fn client_fingerprint(client: &Module) -> Result<String> {
    Ok(Terms::of(client)?.format.fingerprint.to_hex().to_string())
}

/// The endpoints that the user sees.
fn shown(endpoints: &[Endpoint]) -> impl Iterator<Item = &Endpoint> {
    endpoints.iter().filter(|endpoint| !endpoint.port.guard)
}

/// The endpoints that the user sees, by name and shape.
fn list(endpoints: &[Endpoint]) -> String {
    let describe = |endpoint: &Endpoint| format!("`{}` {:?}", endpoint.name.escape_debug(), endpoint.given_shape());
    shown(endpoints).map(describe).collect::<Vec<_>>().join(", ")
}

/// Checks that a new model takes and gives what an old one does, as far as the user sees. Either may be at any stage.
pub fn check_same_interface(old: &Interface, new: &Interface) -> Result<()> {
    let (was, is) = (list(&old.inputs), list(&new.inputs));
    ensure!(was == is, "the client sends {was}, and the new model takes {is}");
    let (was, is) = (list(&old.outputs), list(&new.outputs));
    ensure!(was == is, "the client expects {was}, and the new model gives {is}");
    for (old, new) in old.inputs.iter().zip(&new.inputs).chain(shown(&old.outputs).zip(&new.outputs)) {
        if let Some(what) = difference(old, new) {
            bail!("the {what} of `{}` are not those in the client file", old.name.escape_debug());
        }
    }
    Ok(())
}

/// What the values of an endpoint would come to mean otherwise.
fn difference(old: &Endpoint, new: &Endpoint) -> Option<&'static str> {
    let has_same_scores = old.shape == new.shape;
    let (old, new) = (&old.port, &new.port);
    let named_otherwise = |old: &[String], new: &[String]| !old.is_empty() && !new.is_empty() && old != new;
    let differences = [
        ("columns", named_otherwise(&old.columns, &new.columns)),
        ("classes", named_otherwise(&old.classes, &new.classes)),
        ("categories", old.one_hot != new.one_hot),
        ("last steps or labels", old.finish != new.finish),
        ("scores", !has_same_scores),
    ];
    differences.into_iter().find(|(_, differs)| *differs).map(|(what, _)| what)
}

/// Checks that the client can answer with an output of the new program, and hides as much of it as of its own.
fn check_output(old: &Endpoint, new: &Endpoint) -> Result<()> {
    let name = old.name.escape_debug();
    if let Some((bound, range)) = overflow_bound(&old.port).zip(new.port.range) {
        ensure!(
            OVERFLOW_FACTOR * range.magnitude() <= MOST_GROWTH * bound,
            "`{name}` now spans {range}, far past the {bound:.2e} that the client file accepts"
        );
    }
    if let Some((bits, deviation)) = old.port.flooding.zip(old.port.flooding_deviation()) {
        ensure!(
            new.port.flooding >= Some(bits) && new.port.flooding_deviation() >= Some(deviation),
            "`{name}` is flooded with less noise than the client file asks for"
        );
    }
    Ok(())
}

fn check_contracts(old: &Contract, new: &Contract) -> Result<()> {
    check_same_interface(&old.interface, &new.interface)?;
    shown(&old.interface.outputs).zip(&new.interface.outputs).try_for_each(|(old, new)| check_output(old, new))?;
    ensure!(
        old.params == new.params && old.keys == new.keys,
        "its parameters or keys are not those in the client file"
    );
    let packings = |contract: &Contract| {
        contract
            .interface
            .inputs
            .iter()
            .map(|input| (input.port.packing.clone(), input.port.units.clone()))
            .collect::<Vec<_>>()
    };
    ensure!(
        (old.slots, old.batch, &old.arguments, packings(old)) == (new.slots, new.batch, &new.arguments, packings(new)),
        "its inputs are not packed as the client file packs them"
    );
    Ok(())
}

/// Checks that a compiled program can serve the client file of an older one.
pub fn check_successor(client: &Module, program: &Module) -> Result<()> {
    check_contracts(&Contract::of(client)?, &Contract::of(program)?)
}
