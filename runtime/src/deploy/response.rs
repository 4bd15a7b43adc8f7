//! The decryptor: from a response to answers.

use std::io::{BufReader, Read, Seek, Write};

use chet_dialects::hisa::Ct;
use chet_ir::{Result, ensure, error};

use super::client::{Client, SecretKey};
use super::file::{Header, Kind, Reader, peek_header};
use super::ledger;
use super::request::{EncryptionKey, Screened};
use super::shapes::{form, scale};
use crate::hisa::Integers;
use crate::packing::{Verdict, deliver_batch};
use crate::params::refusal;
use crate::{Answers, Progress, Refusal, Sample};

/// A query's responses wait in memory up to this many bytes, and in a temporary file beyond.
const SPOOL_BYTES: usize = 64 << 20;

fn check_answers(response: &Header, request: &Header) -> Result<()> {
    let identity = |header: &Header| (header.key, header.request, header.samples, header.has_ledger);
    ensure!(identity(response) == identity(request), Mismatch: "the response answers another request";
        help: "give the response to this very request; a proxy on the way must not cache responses");
    Ok(())
}

impl Client {
    /// Checks by their headers that a response answers a request, and gives the response back whole.
    pub fn check_response<R: Read, Q: Read>(&self, request: Q, response: R) -> Result<impl Read + use<R, Q>> {
        let (asked, _) = peek_header(&self.format, Kind::Request, request)?;
        let (answered, response) = peek_header(&self.format, Kind::Response, response)?;
        check_answers(&answered, &asked).map(|()| response)
    }

    /// Reads a response. Its outputs are checked for overflow, rounded and finished.
    pub fn decrypt(&self, secret: &SecretKey, mut input: impl Read) -> Result<Answers> {
        Ok(Answers::of(self.interface(), self.read_response(secret, &mut input, 0)?))
    }

    /// The verdicts on the samples of a response, which are numbered from `first`.
    fn read_response(&self, secret: &SecretKey, input: &mut dyn Read, first: usize) -> Result<Vec<Verdict>> {
        let mut file = self.format.read(Kind::Response, input)?;
        file.header.check_key(self.own(&secret.0)?.1, "the secret key")?;
        let count = usize::try_from(file.header.samples).unwrap_or(usize::MAX);
        let mut withheld = Vec::new();
        if file.header.has_ledger {
            for start in (0..count).step_by(self.backend.context.slots()) {
                let codes = self.read_slots(secret, &self.format.shapes.ledger, &mut file)?;
                withheld.extend(ledger::refusals(&codes[..codes.len().min(count - start)], first + start)?);
            }
        }
        let mut verdicts = Vec::new();
        for start in (0..count).step_by(self.contract.batch) {
            let numbers: Vec<usize> = (start..count).take(self.contract.batch).map(|at| first + at).collect();
            let results = self.contract.results.iter().map(|ty| self.read_slots(secret, ty, &mut file));
            let results = results.collect::<Result<Vec<_>>>()?;
            verdicts.extend(deliver_batch(&self.contract, &results, &numbers, &self.contract.steps));
        }
        file.finish()?;
        overrule(&mut verdicts, withheld, first);
        Ok(verdicts)
    }

    fn read_slots(&self, secret: &SecretKey, ty: &Ct, file: &mut Reader<'_>) -> Result<Vec<f64>> {
        let context = &self.backend.context;
        let cipher = file.record(|bytes| context.read_ciphertext(form(ty, false), scale(ty), bytes))?;
        self.backend.decode(&context.decrypt(self.own(&secret.0)?.0, &cipher).map_err(refusal)?)
    }

    /// Has `send` turn each evaluation's request into its response, and then decrypts them all.
    ///
    /// Nothing is decrypted before the last response is in, and a refused sample is sent as any other. So neither the
    /// requests nor their timing depend on the results, or on which samples are refused.
    pub fn query(
        &self,
        secret: &SecretKey,
        samples: &[Sample],
        progress: &Progress,
        mut send: impl FnMut(&[u8]) -> Result<Vec<u8>>,
    ) -> Result<Answers> {
        let Screened { accepted, refused } = self.screen(samples)?;
        let unkept = |why| error!(Io: "cannot keep the responses in a temporary file: {why}"; help: "set TMPDIR to a folder with room");
        let mut spool = tempfile::spooled_tempfile(SPOOL_BYTES);
        let mut lengths = Vec::new();
        let advance = progress.start("querying", samples.len() as u64);
        for batch in accepted.chunks(self.contract.batch) {
            let mut request = Vec::with_capacity(self.sizes().request as usize);
            let asked =
                self.write_request(EncryptionKey::Secret(secret), batch, None, &mut request, &Progress::default())?;
            let response = send(&request)?;
            check_answers(&self.format.read(Kind::Response, &mut &response[..])?.header, &asked)?;
            spool.write_all(&response).map_err(unkept)?;
            lengths.push(response.len() as u64);
            advance(batch.len() as u64)?;
        }
        spool.rewind().map_err(unkept)?;
        let mut spool = BufReader::new(spool);
        let mut verdicts = Vec::new();
        for length in lengths {
            verdicts.extend(self.read_response(secret, &mut spool.by_ref().take(length), verdicts.len())?);
        }
        overrule(&mut verdicts, refused, 0);
        Ok(Answers::of(self.interface(), verdicts))
    }
}

/// Puts the encryptor's refusals in the place of their stand-ins' results. The verdicts start at sample `first`.
fn overrule(verdicts: &mut [Verdict], refused: Vec<Refusal>, first: usize) {
    for refusal in refused {
        let at = refusal.sample - first;
        verdicts[at] = Err(refusal);
    }
}
