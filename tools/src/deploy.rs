//! The two sides of a deployment. What passes between them is bytes, which any transport can carry.

use std::io::{Read, Write};
use std::path::Path;

use chet_runtime::{EncryptionKey, screen};

use crate::error::{complete, forbid};
use crate::program::of_model;
use crate::{Answers, Program, Progress, Refusal, Result, RunOptions, Sample};

/// The side that has the secret key. It needs no weights.
///
/// ```
/// use chet::{Client, CompileOptions, Program, RunOptions, Server};
///
/// let model = Program::parse("func @main(%x: tensor<2, secret>) { %y = tensor.mul %x, %x return %y }")?;
/// let program = model.compile(&CompileOptions::new().input_range(-2.0, 2.0).max_error(0.001))?;
/// let (client, server) = (Client::new(&program.client()?)?, Server::new(&program, &RunOptions::new())?);
///
/// let (mut keys, mut request, mut response) = (Vec::new(), Vec::new(), Vec::new());
/// let secret = client.generate_secret_key()?;
/// client.write_eval_keys(&secret, &mut keys)?;
/// client.encrypt(&secret, &[vec![vec![0.5, -2.0]]], &mut request)?;
///
/// server.evaluate(&server.read_eval_keys(&keys[..])?, &request[..], &mut response)?;
///
/// let outputs = client.decrypt(&secret, &response[..])?;
/// assert!((outputs[0][0][1] - 4.0).abs() <= 0.001);
/// # Ok::<(), chet::Error>(())
/// ```
#[derive(Debug)]
pub struct Client(pub(crate) chet_runtime::Client, pub(crate) Progress);

/// A secret key. It is wiped when dropped, and never printed.
#[derive(Debug)]
pub struct SecretKey(pub(crate) chet_runtime::SecretKey);

impl SecretKey {
    /// Whether a file holds a secret key, of any program. Ask before you write over one.
    pub fn is_in(path: impl AsRef<Path>) -> bool {
        chet_runtime::holds_secret_key(path.as_ref())
    }
}

/// Lets others encrypt samples whose results only the secret key's owner can read.
#[derive(Debug)]
pub struct PublicKey(chet_runtime::PublicKey);

impl Client {
    /// The client of a client file. The compiled program itself will do as well.
    pub fn new(program: &Program) -> Result<Self> {
        Ok(Self(chet_runtime::Client::new(&program.module).map_err(of_model)?, Progress::default()))
    }

    /// Makes `progress` hear of the making of keys, of encryption and of queries.
    #[must_use]
    pub fn with_progress(self, progress: Progress) -> Self {
        Self(self.0, progress)
    }

    /// Fails unless the program has at least `bits` of security. A client file from a server can state 128.
    pub fn require_security(&self, bits: u32) -> Result<()> {
        Ok(self.0.require_security(bits as usize)?)
    }

    /// For each output: the step to which its decrypted values are rounded, before any last step such as a softmax.
    pub fn rounding_steps(&self) -> &[f64] {
        self.0.rounding_steps()
    }

    /// Rounds every output to a multiple of `step`, unless the program's own step is coarser. That hides more of the
    /// encryption's error, and adds up to half a step to the error of the results.
    pub fn round_to(&mut self, step: f64) -> Result<()> {
        Ok(self.0.round_to(step)?)
    }

    /// A new secret key, from the operating system's randomness.
    pub fn generate_secret_key(&self) -> Result<SecretKey> {
        Ok(SecretKey(self.0.generate_secret_key()?))
    }

    /// Writes a secret key. Any copy that `output` buffers is the caller's to wipe.
    pub fn write_secret_key(&self, secret: &SecretKey, output: impl Write) -> Result<()> {
        Ok(self.0.write_secret_key(&secret.0, output)?)
    }

    /// Reads a secret key.
    pub fn read_secret_key(&self, input: impl Read) -> Result<SecretKey> {
        Ok(SecretKey(self.0.read_secret_key(input)?))
    }

    /// Makes a public key and writes it.
    pub fn write_public_key(&self, secret: &SecretKey, output: impl Write) -> Result<()> {
        Ok(self.0.write_public_key(&secret.0, output)?)
    }

    /// Reads a public key.
    pub fn read_public_key(&self, input: impl Read) -> Result<PublicKey> {
        Ok(PublicKey(self.0.read_public_key(input)?))
    }

    /// Makes the keys that the server needs and writes them, with only one in memory at a time.
    pub fn write_eval_keys(&self, secret: &SecretKey, output: impl Write) -> Result<()> {
        Ok(self.0.write_eval_keys(&secret.0, output, &self.1.0)?)
    }

    /// Writes a request that holds all of the samples. If some are far outside the compiled range, the error
    /// [names them all](crate::Error::refused).
    pub fn encrypt(&self, secret: &SecretKey, samples: &[Sample], request: impl Write) -> Result<()> {
        self.encrypt_all(EncryptionKey::Secret(&secret.0), samples, request)
    }

    /// As [`Self::encrypt`], under a public key. The request is twice as large.
    pub fn encrypt_public(&self, public: &PublicKey, samples: &[Sample], request: impl Write) -> Result<()> {
        self.encrypt_all(EncryptionKey::Public(&public.0), samples, request)
    }

    fn encrypt_all(&self, key: EncryptionKey<'_>, samples: &[Sample], request: impl Write) -> Result<()> {
        forbid(screen(self.0.interface(), samples)?, samples.len())?;
        Ok(self.0.encrypt(key, samples, request, &self.1.0)?)
    }

    /// As [`Self::encrypt`], and returns the samples that are refused. Each keeps its place in the request, where the
    /// server cannot tell it from the others, and [`Self::decrypt_keep_going`] refuses it again.
    pub fn encrypt_keep_going(
        &self,
        secret: &SecretKey,
        samples: &[Sample],
        request: impl Write,
    ) -> Result<Vec<Refusal>> {
        Ok(self.0.encrypt_keep_going(EncryptionKey::Secret(&secret.0), samples, request, &self.1.0)?)
    }

    /// As [`Self::encrypt_keep_going`], under a public key.
    pub fn encrypt_public_keep_going(
        &self,
        public: &PublicKey,
        samples: &[Sample],
        request: impl Write,
    ) -> Result<Vec<Refusal>> {
        Ok(self.0.encrypt_keep_going(EncryptionKey::Public(&public.0), samples, request, &self.1.0)?)
    }

    /// Checks by their headers that a response answers a request, and gives the response back whole.
    pub fn check_response<R: Read, Q: Read>(&self, request: Q, response: R) -> Result<impl Read + use<R, Q>> {
        Ok(self.0.check_response(request, response)?)
    }

    /// Reads a response, and gives the outputs of each sample. If some are refused, the error
    /// [names them all](crate::Error::refused).
    pub fn decrypt(&self, secret: &SecretKey, response: impl Read) -> Result<Vec<Sample>> {
        complete(self.decrypt_keep_going(secret, response)?)
    }

    /// As [`Self::decrypt`], and answers the samples that are not refused.
    ///
    /// Let nothing that you send to the server depend on which are: that would tell it what you decrypted.
    pub fn decrypt_keep_going(&self, secret: &SecretKey, response: impl Read) -> Result<Answers> {
        Ok(self.0.decrypt(&secret.0, response)?)
    }
}

/// The side that has the weights. Several threads may use it at once, for any clients.
///
/// It has no place for a secret key, and reads none:
///
/// ```compile_fail,E0308
/// fn evaluate(server: &chet::Server, secret: &chet::SecretKey) {
///     server.evaluate(secret, std::io::empty(), std::io::sink());
/// }
/// ```
#[derive(Debug)]
pub struct Server(chet_runtime::Server, Progress);

/// One client's evaluation keys, as a [`Server`] holds them.
#[derive(Debug)]
pub struct EvalKeys(chet_runtime::EvalKeys);

impl Server {
    /// Encodes the weights of a compiled program. A server always computes under encryption, whatever the backend given.
    pub fn new(program: &Program, options: &RunOptions) -> Result<Self> {
        let mut server = chet_runtime::Server::new(&program.module).map_err(of_model)?;
        server.encode_weights(options.0.memory_limit, &options.0.progress)?;
        Ok(Self(server, Progress(options.0.progress.clone())))
    }

    /// Reads what [`Client::write_eval_keys`] wrote.
    pub fn read_eval_keys(&self, input: impl Read) -> Result<EvalKeys> {
        self.0.check_room_for_keys()?;
        Ok(EvalKeys(self.0.read_eval_keys(input, &self.1.0)?))
    }

    /// Reads a request and writes its response. After an error, throw away what was written.
    pub fn evaluate(&self, keys: &EvalKeys, request: impl Read, response: impl Write) -> Result<()> {
        Ok(self.0.evaluate(&keys.0, request, response, &self.1.0).map(drop)?)
    }
}
