//! The side that has the secret key, and no weights.

use std::io::{Read, Seek, SeekFrom, Write};

use blake3::Hash;
use chet_backend_heaan::{self as heaan, Ciphertext, Plaintext};
use chet_dialects::hisa::served_program;
use chet_dialects::{Interface, Module};
use chet_ir::{Diagnostic, Result, ensure};

use super::file::{CHECKSUM_BYTES, Format, Header, Id, Kind, fresh_id};
use super::shapes::{Shapes, form, scale};
use super::{Sizes, client_module, fingerprint};
use crate::backend::Ckks;
use crate::contract::Contract;
use crate::hisa::{Encoding, Integers};
use crate::packing::{check_inputs, check_modulus, deliver, pack, unpack};
use crate::params::refusal;
use crate::{Progress, Sample, check_params};

/// Makes keys, encrypts samples and decrypts responses, for one compiled program.
pub struct Client {
    contract: Contract,
    format: Format,
    backend: Ckks,
}

struct Owned<K> {
    key: K,
    id: Id,
    program: Hash,
}

/// A secret key. It is wiped when dropped, and never printed.
pub struct SecretKey(Owned<heaan::SecretKey>);

/// Lets others encrypt samples whose results only the secret key's owner can read.
pub struct PublicKey(Owned<heaan::PublicKey>);

opaque_debug!(Client, SecretKey, PublicKey);

impl Client {
    /// The client of a client module. The compiled program itself will do as well.
    pub fn new(module: &Module) -> Result<Self> {
        let Some(program) = served_program(module) else {
            return Self::new(&client_module(module)?);
        };
        module.verify().and_then(|()| check_params(module))?;
        let contract = Contract::of(module)?;
        let format = Format { shapes: Shapes::of(&contract)?, fingerprint: fingerprint::of_files(&contract, program) };
        Ok(Self { backend: Ckks::new(&contract)?, contract, format })
    }

    /// The tensors that the program takes and gives.
    pub fn interface(&self) -> &Interface {
        &self.contract.interface
    }

    /// The size of each file.
    pub fn sizes(&self) -> Sizes {
        self.format.shapes.sizes()
    }

    fn owned<K>(&self, key: K, id: Id) -> Owned<K> {
        Owned { key, id, program: self.format.fingerprint }
    }

    fn own<'a, K>(&self, key: &'a Owned<K>) -> Result<(&'a K, Id)> {
        ensure!(key.program == self.format.fingerprint, "wrong program: the key was made for another program";
            help: "make keys with this program's client");
        Ok((&key.key, key.id))
    }

    /// A new secret key, from the operating system's randomness.
    pub fn generate_secret_key(&self) -> Result<SecretKey> {
        Ok(SecretKey(self.owned(self.backend.context.generate_secret_key().map_err(refusal)?, fresh_id()?)))
    }

    /// Writes a secret key. Any copy that `output` buffers is the caller's to wipe.
    pub fn write_secret_key(&self, secret: &SecretKey, mut output: impl Write) -> Result<()> {
        let (secret, id) = self.own(&secret.0)?;
        let mut file = self.format.write(Header::of_keys(Kind::SecretKey, id), &mut output)?;
        file.record(|bytes| self.backend.context.write_secret_key(secret, bytes))
    }

    /// Reads a secret key.
    pub fn read_secret_key(&self, mut input: impl Read) -> Result<SecretKey> {
        let mut file = self.format.read(Kind::SecretKey, &mut input)?;
        let key = self.owned(file.record(|bytes| self.backend.context.read_secret_key(bytes))?, file.header.key);
        file.finish().map(|_| SecretKey(key))
    }

    /// Makes a public key and writes it.
    pub fn write_public_key(&self, secret: &SecretKey, mut output: impl Write) -> Result<()> {
        let ((secret, id), context) = (self.own(&secret.0)?, &self.backend.context);
        let key = context.generate_public_key(secret, self.format.shapes.public_level).map_err(refusal)?;
        let mut file = self.format.write(Header::of_keys(Kind::PublicKey, id), &mut output)?;
        file.record(|bytes| context.write_public_key(&key, bytes))
    }

    /// Reads a public key.
    pub fn read_public_key(&self, mut input: impl Read) -> Result<PublicKey> {
        let (mut file, level) = (self.format.read(Kind::PublicKey, &mut input)?, self.format.shapes.public_level);
        let key = self.owned(file.record(|bytes| self.backend.context.read_public_key(level, bytes))?, file.header.key);
        file.finish().map(|_| PublicKey(key))
    }

    /// Makes the evaluation keys and writes them, with only one in memory at a time.
    pub fn write_eval_keys(&self, secret: &SecretKey, mut output: impl Write, progress: &Progress) -> Result<()> {
        let ((secret, id), context, keys) = (self.own(&secret.0)?, &self.backend.context, &self.format.shapes.keys);
        let mut file = self.format.write(Header::of_keys(Kind::EvalKeys, id), &mut output)?;
        let advance = progress.start("making keys", keys.len() as u64);
        for &(kind, level) in keys {
            let key = context.generate_switching_key(secret, kind, level).map_err(refusal)?;
            file.record(|bytes| context.write_switching_key(&key, bytes))?;
            advance(1)?;
        }
        Ok(())
    }

    /// The name under which a server keeps these evaluation keys: see [`EvalKeys::name`](crate::EvalKeys::name).
    /// It checks that they are whole and belong to `secret`, and reads only the two ends of the file.
    pub fn eval_keys_name(&self, secret: &SecretKey, mut input: impl Read + Seek) -> Result<String> {
        let failed = |why| Diagnostic::new(format!("cannot read the file of evaluation keys: {why}"));
        let length = input.seek(SeekFrom::End(0)).and_then(|length| input.rewind().map(|()| length)).map_err(failed)?;
        let file = self.format.read(Kind::EvalKeys, &mut input)?;
        file.check_key(self.own(&secret.0)?.1, "the secret key").and_then(|()| file.check_length(length))?;
        drop(file);
        let mut last = [0; CHECKSUM_BYTES];
        input.seek(SeekFrom::End(-(last.len() as i64))).and_then(|_| input.read_exact(&mut last)).map_err(failed)?;
        Ok(Hash::from(last).to_hex().to_string())
    }

    /// Checks the samples, and writes a request that holds them all.
    pub fn encrypt(
        &self,
        secret: &SecretKey,
        samples: &[Sample],
        mut output: impl Write,
        progress: &Progress,
    ) -> Result<()> {
        let (secret, id) = self.own(&secret.0)?;
        self.request(Kind::Request, id, samples, &mut output, progress, &|plain| {
            self.backend.context.encrypt(secret, plain)
        })
        .map(drop)
    }

    /// As [`Self::encrypt`], under a public key. The request is twice as large.
    pub fn encrypt_public(
        &self,
        public: &PublicKey,
        samples: &[Sample],
        mut output: impl Write,
        progress: &Progress,
    ) -> Result<()> {
        let (public, id) = self.own(&public.0)?;
        let encrypt = |plain: &Plaintext| self.backend.context.encrypt_public(public, plain);
        self.request(Kind::PublicRequest, id, samples, &mut output, progress, &encrypt).map(drop)
    }

    fn request(
        &self,
        kind: Kind,
        key: Id,
        samples: &[Sample],
        output: &mut dyn Write,
        progress: &Progress,
        encrypt: &dyn Fn(&Plaintext) -> heaan::Result<Ciphertext>,
    ) -> Result<Header> {
        ensure!(!samples.is_empty(), "there is no sample to encrypt");
        check_inputs(self.interface(), samples)?;
        let header = Header { kind, key, request: fresh_id()?, samples: samples.len() as u64 };
        let mut file = self.format.write(header, output)?;
        let advance = progress.start("encrypting", header.samples);
        for samples in samples.chunks(self.contract.batch) {
            for (slots, ty) in pack(&self.contract, samples).iter().zip(&self.contract.arguments) {
                let encoding = Encoding { place: ty.place, extended: false, draw: 0 };
                let cipher = encrypt(&self.backend.encode(slots, encoding)?).map_err(refusal)?;
                file.record(|bytes| self.backend.context.write_ciphertext(&cipher, bytes))?;
            }
            advance(samples.len() as u64)?;
        }
        Ok(header)
    }

    /// Reads a response. Its outputs are checked for overflow, rounded to the program's tolerance, and finished.
    pub fn decrypt(&self, secret: &SecretKey, mut input: impl Read) -> Result<Vec<Sample>> {
        self.response(secret, &mut input, 0, None)
    }

    fn response(
        &self,
        secret: &SecretKey,
        input: &mut dyn Read,
        first: usize,
        to: Option<Header>,
    ) -> Result<Vec<Sample>> {
        let ((secret, id), contract, context) = (self.own(&secret.0)?, &self.contract, &self.backend.context);
        let (mut file, mut outputs) = (self.format.read(Kind::Response, input)?, Vec::new());
        file.check_key(id, "the secret key")?;
        let Header { request, samples, .. } = file.header;
        ensure!(to.is_none_or(|to| (to.request, to.samples) == (request, samples)), "the response answers another request";
            help: "a proxy on the way must not cache responses");
        while (outputs.len() as u64) < samples {
            let count = (samples - outputs.len() as u64).min(contract.batch as u64) as usize;
            let numbers = first + outputs.len()..first + outputs.len() + count;
            let results = contract.results.iter().map(|ty| {
                let cipher = file.record(|bytes| context.read_ciphertext(form(ty, false), scale(ty), bytes))?;
                self.backend.decode(&context.decrypt(secret, &cipher).map_err(refusal)?)
            });
            let results = results.collect::<Result<Vec<_>>>()?;
            check_modulus(contract, &results, numbers.clone())?;
            for (at, sample) in numbers.zip(unpack(contract, &results, count)) {
                outputs.push(deliver(self.interface(), at, sample, true)?);
            }
        }
        file.finish().map(|_| outputs)
    }

    /// Encrypts the samples one evaluation at a time, has `send` turn each request into its response, and decrypts it.
    pub fn query(
        &self,
        secret: &SecretKey,
        samples: &[Sample],
        progress: &Progress,
        mut send: impl FnMut(&[u8]) -> Result<Vec<u8>>,
    ) -> Result<Vec<Sample>> {
        check_inputs(self.interface(), samples)?;
        let ((key, id), mut outputs) = (self.own(&secret.0)?, Vec::new());
        let advance = progress.start("querying", samples.len() as u64);
        for samples in samples.chunks(self.contract.batch) {
            let mut request = Vec::with_capacity(self.sizes().request as usize);
            let encrypt = |plain: &Plaintext| self.backend.context.encrypt(key, plain);
            let header = self.request(Kind::Request, id, samples, &mut request, &Progress::default(), &encrypt)?;
            outputs.extend(self.response(secret, &mut &send(&request)?[..], outputs.len(), Some(header))?);
            advance(samples.len() as u64)?;
        }
        Ok(outputs)
    }
}
