//! The split between a client and a server: the client's module, and the files that pass between them.

/// Shows a type's name, and none of its contents.
macro_rules! opaque_debug {
    ($($name:ident),+) => {$(
        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}

mod client;
mod file;
mod fingerprint;
mod header;
mod refusal_list;
mod request;
mod response;
mod server;
mod shapes;
mod successor;

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Module, Port, Type};
use chet_ir::{Diagnostic, Loc, Result, ensure};
pub use client::{Client, PublicKey, SecretKey};
pub use file::holds_secret_key;
pub use request::EncryptionKey;
pub use server::{EvalKeys, Server};
pub use shapes::Sizes;
pub use successor::{check_same_interface, check_successor, client_fingerprint};

use crate::Backend;
use crate::contract::Contract;

/// Checks that a server can run the module.
fn admit(module: &Module) -> Result<()> {
    ensure!(module.header.params.is_some(), "this program is not compiled, so it has no client or server yet";
        help: "run `chet-opt IN --compile -o PROGRAM.chet --emit-client CLIENT.chet`");
    Backend::Ckks.admit(module)?;
    if let Some(op) = module.ops.iter().find(|op| op.kind.hisa() == Some(&HisaOp::Decrypt)) {
        let error = Diagnostic::new("hisa.decrypt needs the secret key, which a server never has");
        return Err(module.error_at(&op.loc, error.help("return the ciphertext, and let the client decrypt it")));
    }
    ensure!(
        module.results.iter().all(|(value, _)| matches!(module.ty(*value), Type::Ct(_))),
        "a server can return only ciphertexts"
    );
    Ok(())
}

/// The client's half of a compiled module: its parameters, layouts and list of keys, with no instructions or weights.
pub fn client_module(module: &Module) -> Result<Module> {
    admit(module)?;
    let (contract, mut client) = (Contract::of(module)?, Module::default());
    let public =
        |port: &Port| Port { probes: None, gain: None, bits: None, peak: None, bounded: false, ..port.clone() };
    client.header = module.header.clone();
    client.header.keys.get_or_insert_with(|| contract.keys.listed());
    client.header.inputs.iter_mut().chain(&mut client.header.outputs).for_each(|port| *port = public(port));
    let args: Vec<_> =
        module.args.iter().map(|(x, port)| client.add_arg(module.ty(*x).clone(), public(port))).collect();
    let types: Vec<_> = module.results.iter().map(|(value, _)| module.ty(*value).clone()).collect();
    let server = HisaOp::Server { program: fingerprint::of_program(module, &contract) };
    let results = client.push_op(server.into(), &args, &types, &Loc::default())?.results.clone();
    client.results = results.into_iter().zip(&module.results).map(|(value, (_, port))| (value, public(port))).collect();
    client.verify().map(|()| client)
}
