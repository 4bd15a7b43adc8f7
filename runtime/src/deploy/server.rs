//! The side that has the weights. Nothing here can hold or read a secret key.

use std::io::{Read, Write};
use std::time::Instant;

use blake3::Hash;
use chet_dialects::Module;
use chet_ir::{Result, bail, ensure};

use super::file::{Format, peek_header};
use super::header::{Header, Id, Kind};
use super::shapes::{form, scale};
use super::successor::Terms;
use super::{Sizes, client_module};
use crate::Progress;
use crate::backend::{Ckks, CkksKeys, ListedKey};
use crate::contract::Contract;
use crate::free_memory;
use crate::interpreter::{Call, Held, Program, memory};

/// A compiled program. Any number of threads may evaluate it at once, for any clients.
pub struct Server {
    program: Program<Ckks>,
    format: Format,
    client_file: String,
    /// Whether it serves an older client file, and so sends its own with each response.
    is_successor: bool,
}

/// One client's evaluation keys.
pub struct EvalKeys {
    keys: CkksKeys,
    id: Id,
    program: Hash,
    checksum: Hash,
}

opaque_debug!(Server, EvalKeys);

impl EvalKeys {
    /// The last 32 bytes of their file, in hexadecimal. It is a hash of the whole file, so other keys cannot claim it.
    pub fn name(&self) -> String {
        self.checksum.to_hex().to_string()
    }
}

impl Server {
    /// Loads a compiled program, unless it cannot fit the memory. Until [`Self::encode_weights`], each weight is encoded at each use.
    pub fn new(module: &Module) -> Result<Self> {
        let client = client_module(module)?;
        let Terms { format, is_successor, .. } = Terms::of(&client)?;
        let contract = Contract::of(module)?;
        let program = Program::new(Ckks::new(&contract)?, contract, module, &[])?;
        Ok(Self { program, format, client_file: client.to_string(), is_successor })
    }

    /// Encodes the weights, within a limit as [`Options::memory_limit`](crate::Options::memory_limit) describes it.
    pub fn encode_weights(&mut self, memory_limit: Option<u64>, progress: &Progress) -> Result<()> {
        self.program.encode_weights(memory_limit, progress)
    }

    /// The text of the program's client file.
    pub fn client_file(&self) -> &str {
        &self.client_file
    }

    /// The size of each file.
    pub fn sizes(&self) -> Sizes {
        self.format.shapes.sizes()
    }

    /// How many clients' evaluation keys would fit in the memory that is free now, beside two evaluations.
    pub fn room_for_keys(&self) -> u64 {
        free_memory::free().saturating_sub(2 * self.program.evaluation.bytes)
            / memory::key_bytes(&self.program.contract).max(1)
    }

    /// How many evaluations would fit in the memory that is free now, beside one client's keys.
    pub fn room_for_evaluations(&self) -> u64 {
        free_memory::free().saturating_sub(memory::key_bytes(&self.program.contract))
            / self.program.evaluation.bytes.max(1)
    }

    /// Fails if one client's evaluation keys and one evaluation do not fit in the memory that is free now.
    pub fn check_room_for_keys(&self) -> Result<()> {
        let bytes = memory::key_bytes(&self.program.contract) + self.program.evaluation.bytes;
        free_memory::check_memory(bytes, "one client's evaluation keys and one evaluation")
    }

    /// Reads a client's evaluation keys.
    pub fn read_eval_keys(&self, mut input: impl Read, progress: &Progress) -> Result<EvalKeys> {
        let backend = &self.program.backend;
        let (mut file, mut keys) = (self.format.read(Kind::EvalKeys, &mut input)?, backend.no_keys());
        let advance = progress.start("reading keys", backend.key_count() as u64);
        for &ListedKey { tier, kind, level } in &backend.tiers.listed {
            let context = backend.tiers.context(tier);
            keys.switching[tier].insert(file.record(|bytes| context.read_switching_key(kind, level, bytes))?);
            advance(1)?;
        }
        if let Some(bootstrapper) = &backend.bootstrapper {
            for index in 0..backend.bootstrap_key_count() {
                keys.bootstrap.push(file.record(|bytes| bootstrapper.read_key(index, bytes))?);
                advance(1)?;
            }
        }
        Ok(EvalKeys { keys, id: file.header.key, program: self.format.fingerprint, checksum: file.finish()? })
    }

    /// Checks the header of a request, ahead of long work, and gives the request back whole.
    pub fn check_request<R: Read>(&self, keys: &EvalKeys, request: R) -> Result<impl Read + use<R>> {
        let (header, request) = peek_header(&self.format, Kind::Request, request)?;
        header.check_key(keys.id, "the evaluation keys").map(|()| request)
    }

    /// Reads a request and writes its response, one evaluation at a time. Returns the seconds of each evaluation.
    /// After an error, what was written is to be thrown away.
    pub fn evaluate(
        &self,
        keys: &EvalKeys,
        mut request: impl Read,
        mut response: impl Write,
        progress: &Progress,
    ) -> Result<Vec<f64>> {
        self.respond(keys, &mut request, &mut response, progress)
    }

    fn respond(
        &self,
        keys: &EvalKeys,
        input: &mut dyn Read,
        output: &mut dyn Write,
        progress: &Progress,
    ) -> Result<Vec<f64>> {
        ensure!(
            keys.program == self.format.fingerprint,
            Mismatch: "wrong program: the evaluation keys were read by another program's server"
        );
        let (contract, context) = (&self.program.contract, self.program.backend.context());
        let mut request = self.format.read(Kind::Request, input)?;
        request.header.check_key(keys.id, "the evaluation keys")?;
        let header = Header { kind: Kind::Response, ..request.header };
        if self.is_successor {
            let text = self.client_file.as_bytes();
            let mut preface = self.format.write(Header { preface_bytes: Some(text.len() as u64), ..header }, output)?;
            preface.record(|bytes| Ok(bytes.write_all(text)?))?;
        }
        let mut response = self.format.write(header, output)?;
        let (count, seeded) =
            (request.header.samples.div_ceil(contract.batch as u64), request.header.kind == Kind::Request);
        let refusal_list = &self.format.shapes.refusal_list;
        for _ in 0..self.format.shapes.refusal_list_records(&request.header) {
            let mut cipher = request
                .record(|bytes| context.read_ciphertext(form(refusal_list, seeded), scale(refusal_list), bytes))?;
            cipher.forget_seed();
            response.record(|bytes| context.write_ciphertext(&cipher, bytes))?;
        }
        let advance = &self.program.start(count, progress);
        let keys = &keys.keys;
        let call = Call { keys, secret: None, draw: 0, parallel: true, watcher: None, stopwatch: None, advance };
        let mut seconds = Vec::new();
        for _ in 0..count {
            let read = |ty| request.record(|bytes| context.read_ciphertext(form(ty, seeded), scale(ty), bytes));
            let (arguments, start) = (contract.arguments.iter().map(read).collect::<Result<_>>()?, Instant::now());
            let results = self.program.lower(self.program.evaluate(&call, arguments)?)?;
            seconds.push(start.elapsed().as_secs_f64());
            for result in results {
                let Held::Ct(mut cipher) = result else { bail!("a server can return only ciphertexts") };
                cipher.forget_seed();
                response.record(|bytes| context.write_ciphertext(&cipher, bytes))?;
            }
        }
        request.finish().map(|_| seconds)
    }
}
