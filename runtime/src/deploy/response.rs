//! The decryptor: from a response to answers.

use std::io::{BufReader, Read, Seek, Write};

use chet_dialects::hisa::Ct;
use chet_ir::{Diagnostic, Result, ensure, error};

use super::client::{Client, SecretKey};
use super::file::{Reader, peek_header};
use super::header::{Header, Kind};
use super::refusal_list;
use super::request::{EncryptionKey, Screened};
use super::shapes::{form, scale};
use super::successor::Terms;
use crate::hisa::Integers;
use crate::packing::{Verdict, deliver_batch, flood};
use crate::params::refusal;
use crate::{Answers, Progress, Refusal, Sample};

/// A query's responses wait in memory up to this many bytes, and in a temporary file beyond.
const SPOOL_BYTES: usize = 64 << 20;

/// What the responses so far have given.
#[derive(Default)]
struct Responses {
    verdicts: Vec<Verdict>,
    programs: Vec<String>,
}

fn check_answers(response: &Header, request: &Header) -> Result<()> {
    let identity = |header: &Header| (header.key, header.request, header.samples, header.has_refusal_list);
    ensure!(identity(response) == identity(request), Mismatch: "the response answers another request";
        help: "give the response to this very request; a proxy on the way must not cache responses");
    Ok(())
}

impl Client {
    /// Checks by their headers that a response answers a request, and gives the response back whole.
    pub fn check_response<R: Read, Q: Read>(&self, request: Q, response: R) -> Result<impl Read + use<R, Q>> {
        let (asked, _) = peek_header(&self.terms.format, Kind::Request, request)?;
        let (answered, response) = peek_header(&self.terms.format, Kind::Response, response)?;
        check_answers(&answered, &asked).map(|()| response)
    }

    /// Reads a response. Its outputs are checked for overflow, rounded and finished.
    pub fn decrypt(&self, secret: &SecretKey, mut input: impl Read) -> Result<Answers> {
        let mut read = Responses::default();
        self.read_response(secret, &mut input, &mut read)?;
        Ok(self.answers(read))
    }

    fn answers(&self, read: Responses) -> Answers {
        Answers { programs: read.programs, ..Answers::of(self.interface(), read.verdicts) }
    }

    /// Adds one more response to those that have been `read`.
    fn read_response(&self, secret: &SecretKey, input: &mut dyn Read, read: &mut Responses) -> Result<()> {
        let (header, mut input) = peek_header(&self.terms.format, Kind::Response, input)?;
        let successor = header.preface_bytes.map(|_| self.read_preface(&mut input)).transpose()?;
        ensure!(successor.is_some() || !self.terms.is_successor,
            Mismatch: "wrong program: the response comes from the older program whose client this one was compiled to keep";
            help: "decrypt it with that program's client file, which reads the responses of both");
        let terms = successor.as_ref().unwrap_or(&self.terms);
        let file = terms.format.read(Kind::Response, &mut input)?;
        check_answers(&file.header, &header)?;
        ensure!(file.header.preface_bytes.is_none(), Mismatch: "the response is damaged: it has two prefaces");
        read.verdicts.extend(self.read_results(secret, terms, file, read.verdicts.len())?);
        if !read.programs.contains(&terms.program) {
            read.programs.push(terms.program.clone());
        }
        Ok(())
    }

    fn read_preface(&self, input: &mut dyn Read) -> Result<Terms> {
        let text = self.terms.format.read(Kind::Response, input)?.record(|bytes| Ok(bytes.to_vec()))?;
        // What a server wrote is kept from driving the terminal.
        let unfit = |why: Diagnostic| {
            error!(Mismatch: "the response comes from a program that does not fit this client file: {}", why.message().replace(char::is_control, " ");
                help: "fetch the server's client file, and make keys from that")
        };
        self.terms.successor(text).map_err(unfit)
    }

    /// The verdicts on the samples of a response, which are numbered from `first`.
    fn read_results(
        &self,
        secret: &SecretKey,
        terms: &Terms,
        mut file: Reader<'_>,
        first: usize,
    ) -> Result<Vec<Verdict>> {
        let Terms { contract, format, .. } = terms;
        file.header.check_key(self.own(&secret.0)?.1, "the secret key")?;
        let count = usize::try_from(file.header.samples).unwrap_or(usize::MAX);
        let mut withheld = Vec::new();
        if file.header.has_refusal_list {
            for start in (0..count).step_by(self.backend.context().slots()) {
                let codes = self.read_slots(secret, &format.shapes.refusal_list, &mut file)?;
                withheld.extend(refusal_list::refusals(&codes[..codes.len().min(count - start)], first + start)?);
            }
        }
        let mut verdicts = Vec::new();
        for start in (0..count).step_by(contract.batch) {
            let numbers: Vec<usize> = (start..count).take(contract.batch).map(|at| first + at).collect();
            let results = contract.results.iter().map(|ty| self.read_slots(secret, ty, &mut file));
            let mut results = results.collect::<Result<Vec<_>>>()?;
            flood(contract, &mut results, &mut rand::rng());
            verdicts.extend(deliver_batch(contract, &results, &numbers, &contract.steps));
        }
        file.finish()?;
        overrule(&mut verdicts, withheld, first);
        Ok(verdicts)
    }

    fn read_slots(&self, secret: &SecretKey, ty: &Ct, file: &mut Reader<'_>) -> Result<Vec<f64>> {
        let context = self.backend.context();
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
        for batch in accepted.chunks(self.terms.contract.batch) {
            let mut request = Vec::with_capacity(self.sizes().request as usize);
            let asked =
                self.write_request(EncryptionKey::Secret(secret), batch, None, &mut request, &Progress::default())?;
            let response = send(&request)?;
            check_answers(&self.terms.format.read(Kind::Response, &mut &response[..])?.header, &asked)?;
            spool.write_all(&response).map_err(unkept)?;
            lengths.push(response.len() as u64);
            advance(batch.len() as u64)?;
        }
        spool.rewind().map_err(unkept)?;
        let mut spool = BufReader::new(spool);
        let mut read = Responses::default();
        for length in lengths {
            self.read_response(secret, &mut spool.by_ref().take(length), &mut read)?;
        }
        overrule(&mut read.verdicts, refused, 0);
        Ok(self.answers(read))
    }
}

/// Puts the encryptor's refusals in the place of their stand-ins' results. The verdicts start at sample `first`.
fn overrule(verdicts: &mut [Verdict], refused: Vec<Refusal>, first: usize) {
    for refusal in refused {
        let at = refusal.sample - first;
        verdicts[at] = Err(refusal);
    }
}
