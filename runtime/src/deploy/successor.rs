//! A program with new weights that serves the client file, and so the keys, of an older one.
//!
//! It has the older one's parameters, keys and inputs. Its results may lie elsewhere, at other scales, and have other
//! ranges and guards. So each of its responses begins with its own client file, which the decryptor follows as far as
//! that agrees with the one in hand.

use blake3::Hash;
use chet_dialects::hisa::served_program;
use chet_dialects::{Endpoint, Interface, Module};
use chet_ir::{Result, Source, bail, ensure, error};

use super::file::Format;
use super::fingerprint;
use super::shapes::Shapes;
use crate::contract::Contract;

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

    /// The terms in the client file at the start of a response. It cannot lower the steps of rounding.
    pub fn successor(&self, text: Vec<u8>) -> Result<Self> {
        let client = Module::parse(Source::decode("<the response's client file>", text)?, None)?;
        let mut new = Self::of(&client)?;
        let is_hash = Hash::from_hex(&new.program).is_ok();
        ensure!(
            is_hash && new.format.fingerprint == self.format.fingerprint,
            "it was compiled for another client file"
        );
        check_contracts(&self.contract, &new.contract)?;
        new.contract.steps.iter_mut().zip(&self.contract.steps).for_each(|(new, old)| *new = new.max(*old));
        Ok(new)
    }
}

/// The value of `serves` for a program that is to serve this client file.
pub fn client_fingerprint(client: &Module) -> Result<String> {
    Ok(Terms::of(client)?.format.fingerprint.to_hex().to_string())
}

/// The endpoints that the user sees, by name and shape.
fn list(endpoints: &[Endpoint]) -> String {
    let describe = |endpoint: &Endpoint| format!("`{}` {:?}", endpoint.name.escape_debug(), endpoint.given_shape());
    endpoints.iter().filter(|endpoint| !endpoint.port.guard).map(describe).collect::<Vec<_>>().join(", ")
}

/// Checks that a new model takes and gives what an old one does, as far as the user sees. Either may be at any stage.
pub fn check_same_interface(old: &Interface, new: &Interface) -> Result<()> {
    let (was, is) = (list(&old.inputs), list(&new.inputs));
    ensure!(was == is, "the client sends {was}, and the new model takes {is}");
    let (was, is) = (list(&old.outputs), list(&new.outputs));
    ensure!(was == is, "the client expects {was}, and the new model gives {is}");
    for (old, new) in old.inputs.iter().zip(&new.inputs).chain(old.outputs.iter().zip(&new.outputs)) {
        if let Some(what) = difference(old, new) {
            bail!("the {what} of `{}` are not those in the client file", old.name.escape_debug());
        }
    }
    Ok(())
}

/// What the values of an endpoint would come to mean otherwise.
fn difference(old: &Endpoint, new: &Endpoint) -> Option<&'static str> {
    let (old, new) = (&old.port, &new.port);
    let named_otherwise = |old: &[String], new: &[String]| !old.is_empty() && !new.is_empty() && old != new;
    let differences = [
        ("columns", named_otherwise(&old.columns, &new.columns)),
        ("classes", named_otherwise(&old.classes, &new.classes)),
        ("categories", old.one_hot != new.one_hot),
    ];
    differences.into_iter().find(|(_, differs)| *differs).map(|(what, _)| what)
}

fn check_contracts(old: &Contract, new: &Contract) -> Result<()> {
    check_same_interface(&old.interface, &new.interface)?;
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
