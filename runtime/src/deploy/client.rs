//! The side that has the secret key, and no weights.

use std::io::{Read, Seek, SeekFrom, Write};

use blake3::Hash;
use chet_backend_heaan as heaan;
use chet_dialects::hisa::served_program;
use chet_dialects::{Interface, Module};
use chet_ir::{Result, ensure, error};

use super::header::{CHECKSUM_BYTES, Header, Id, Kind, fresh_id};
use super::successor::Terms;
use super::{Sizes, client_module, fingerprint};
use crate::backend::Ckks;
use crate::free_memory;
use crate::interpreter::memory;
use crate::params::refusal;
use crate::{Progress, check_params};

/// Makes keys, encrypts samples and decrypts responses, for one compiled program.
pub struct Client {
    pub(super) terms: Terms,
    pub(super) backend: Ckks,
}

pub(super) struct Owned<K> {
    key: K,
    id: Id,
    program: Hash,
    /// What ties it to the parameters under which it was made or read.
    binding: Id,
}

/// A secret key. It is wiped when dropped, and never printed.
pub struct SecretKey(pub(super) Owned<heaan::SecretKey>);

/// Lets others encrypt samples whose results only the secret key's owner can read.
pub struct PublicKey(pub(super) Owned<heaan::PublicKey>);

opaque_debug!(Client, SecretKey, PublicKey);

impl Client {
    /// The client of a client module. The compiled program itself will do as well.
    pub fn new(module: &Module) -> Result<Self> {
        if served_program(module).is_none() {
            return Self::new(&client_module(module)?);
        }
        module.verify().and_then(|()| check_params(module))?;
        let terms = Terms::of(module)?;
        Ok(Self { backend: Ckks::new(&terms.contract)?, terms })
    }

    /// The hash of the program that the client file was emitted with, weights included, in hexadecimal.
    pub fn program(&self) -> &str {
        &self.terms.program
    }

    /// The most bytes that the response to one evaluation may have, if it comes from a program with newer weights.
    pub fn response_limit(&self) -> u64 {
        self.terms.format.shapes.successor_response_limit()
    }

    /// The tensors that the program takes and gives.
    pub fn interface(&self) -> &Interface {
        &self.terms.contract.interface
    }

    /// The samples in one evaluation.
    pub fn batch(&self) -> usize {
        self.terms.contract.batch
    }

    /// The size of each file.
    pub fn sizes(&self) -> Sizes {
        self.terms.format.shapes.sizes()
    }

    /// The bits of security that the parameters state, and have been checked for.
    pub fn security(&self) -> usize {
        self.terms.contract.params.as_ref().map_or(0, |params| params.security)
    }

    /// Fails if the parameters give fewer than `bits` of security.
    pub fn require_security(&self, bits: usize) -> Result<()> {
        ensure!(self.security() >= bits, Insecure: "the program has {}-bit security, and {bits} bits are required", self.security();
            help: "have it compiled with --security {bits}");
        Ok(())
    }

    /// For each output that is no guard: the step to which its decrypted values are rounded, before any `finish`.
    pub fn rounding_steps(&self) -> &[f64] {
        &self.terms.contract.steps
    }

    /// Rounds every output to a multiple of `step`, unless the program's own step is coarser.
    pub fn round_to(&mut self, step: f64) -> Result<()> {
        ensure!(step.is_normal() && step > 0.0, Options: "the step of rounding must be a number above zero, not {step}");
        self.terms.contract.steps.iter_mut().for_each(|own| *own = own.max(step));
        Ok(())
    }

    /// Fails if the evaluation keys cannot be made in the memory that is free.
    pub fn check_room_for_keys(&self) -> Result<()> {
        free_memory::check_memory(memory::largest_key_bytes(&self.terms.contract), "making one evaluation key")
    }

    fn owned<K>(&self, key: K, id: Id) -> Owned<K> {
        Owned { key, id, program: self.terms.format.fingerprint, binding: self.binding(id) }
    }

    fn binding(&self, id: Id) -> Id {
        fingerprint::of_params(&self.terms.contract, id)
    }

    fn check_binding(&self, id: Id, binding: Id) -> Result<()> {
        ensure!(binding == self.binding(id),
            Mismatch: "wrong parameters: this client file claims to serve the key's program, but the key was made under other parameters";
            help: "use the client file that the key was made from; no file from --keep-client differs from it so");
        Ok(())
    }

    pub(super) fn own<'a, K>(&self, key: &'a Owned<K>) -> Result<(&'a K, Id)> {
        ensure!(key.program == self.terms.format.fingerprint, Mismatch: "wrong program: the key was made for another program";
            help: "make keys with this program's client");
        self.check_binding(key.id, key.binding)?;
        Ok((&key.key, key.id))
    }

    /// A new secret key, from the operating system's randomness.
    pub fn generate_secret_key(&self) -> Result<SecretKey> {
        Ok(SecretKey(self.owned(self.backend.context().generate_secret_key().map_err(refusal)?, fresh_id()?)))
    }

    /// Writes a secret key. Any copy that `output` buffers is the caller's to wipe.
    pub fn write_secret_key(&self, secret: &SecretKey, mut output: impl Write) -> Result<()> {
        let (secret, id) = self.own(&secret.0)?;
        let header = Header { binding: Some(self.binding(id)), ..Header::of_keys(Kind::SecretKey, id) };
        let mut file = self.terms.format.write(header, &mut output)?;
        file.record(|bytes| self.backend.context().write_secret_key(secret, bytes))
    }

    /// Reads a secret key. One from release 1 or 2 states no parameters, and is bound to these from here on.
    pub fn read_secret_key(&self, mut input: impl Read) -> Result<SecretKey> {
        let mut file = self.terms.format.read(Kind::SecretKey, &mut input)?;
        if let Some(binding) = file.header.binding {
            self.check_binding(file.header.key, binding)?;
        }
        let key = self.owned(file.record(|bytes| self.backend.context().read_secret_key(bytes))?, file.header.key);
        file.finish().map(|_| SecretKey(key))
    }

    /// Makes a public key and writes it.
    pub fn write_public_key(&self, secret: &SecretKey, mut output: impl Write) -> Result<()> {
        let ((secret, id), context) = (self.own(&secret.0)?, self.backend.context());
        let key = context.generate_public_key(secret, self.terms.format.shapes.public_level).map_err(refusal)?;
        let mut file = self.terms.format.write(Header::of_keys(Kind::PublicKey, id), &mut output)?;
        file.record(|bytes| context.write_public_key(&key, bytes))
    }

    /// Reads a public key.
    pub fn read_public_key(&self, mut input: impl Read) -> Result<PublicKey> {
        let (mut file, level) =
            (self.terms.format.read(Kind::PublicKey, &mut input)?, self.terms.format.shapes.public_level);
        let key =
            self.owned(file.record(|bytes| self.backend.context().read_public_key(level, bytes))?, file.header.key);
        file.finish().map(|_| PublicKey(key))
    }

    /// Makes the evaluation keys and writes them, with only one in memory at a time.
    pub fn write_eval_keys(&self, secret: &SecretKey, mut output: impl Write, progress: &Progress) -> Result<()> {
        let ((secret, id), tiers) = (self.own(&secret.0)?, &self.backend.tiers);
        self.check_room_for_keys()?;
        let mut file = self.terms.format.write(Header::of_keys(Kind::EvalKeys, id), &mut output)?;
        let advance = progress.start("making keys", self.backend.key_count() as u64);
        let make = tiers.key_maker(secret)?;
        for listed in &tiers.listed {
            let key = make(listed)?;
            file.record(|bytes| tiers.context(listed.tier).write_switching_key(&key, bytes))?;
            advance(1)?;
        }
        let Some(bootstrapper) = &self.backend.bootstrapper else { return Ok(()) };
        for key in bootstrapper.generate_keys(secret).map_err(refusal)? {
            let key = key.map_err(refusal)?;
            file.record(|bytes| bootstrapper.write_key(&key, bytes))?;
            advance(1)?;
        }
        Ok(())
    }

    /// The name under which a server keeps these evaluation keys: see [`EvalKeys::name`](crate::EvalKeys::name).
    /// It checks that they are whole and belong to `secret`, and reads only the two ends of the file.
    pub fn eval_keys_name(&self, secret: &SecretKey, mut input: impl Read + Seek) -> Result<String> {
        let failed = |why| error!(Io: "cannot read the file of evaluation keys: {why}");
        let length = input.seek(SeekFrom::End(0)).and_then(|length| input.rewind().map(|()| length)).map_err(failed)?;
        let file = self.terms.format.read(Kind::EvalKeys, &mut input)?;
        file.header.check_key(self.own(&secret.0)?.1, "the secret key").and_then(|()| file.check_length(length))?;
        drop(file);
        let mut last = [0; CHECKSUM_BYTES];
        input.seek(SeekFrom::End(-(last.len() as i64))).and_then(|_| input.read_exact(&mut last)).map_err(failed)?;
        Ok(Hash::from(last).to_hex().to_string())
    }
}
