//! The encryptor: from samples to a request.

use std::borrow::Cow;
use std::io::Write;

use chet_dialects::hisa::Ct;
use chet_ir::{Result, ensure};

use super::client::{Client, PublicKey, SecretKey};
use super::file::Writer;
use super::header::{Header, Kind, fresh_id};
use super::refusal_list;
use crate::hisa::{Encoding, Integers};
use crate::packing::{forbid_refusals, pack};
use crate::params::refusal;
use crate::{Progress, Refusal, Sample, screen};

/// A key to encrypt under.
#[derive(Clone, Copy, Debug)]
pub enum EncryptionKey<'a> {
    /// The secret key.
    Secret(&'a SecretKey),
    /// The public key. The request is twice as large.
    Public(&'a PublicKey),
}

/// Samples that have been screened.
pub(super) struct Screened<'a> {
    /// Each sample, or `None` if it is refused.
    pub accepted: Vec<Option<&'a Sample>>,
    pub refused: Vec<Refusal>,
}

impl Client {
    /// Checks the samples, and writes a request that holds them all. If any is refused, the error names them all.
    pub fn encrypt(
        &self,
        key: EncryptionKey<'_>,
        samples: &[Sample],
        mut output: impl Write,
        progress: &Progress,
    ) -> Result<()> {
        let Screened { accepted, refused } = self.screen(samples)?;
        forbid_refusals(&refused, samples.len())?;
        self.write_request(key, &accepted, None, &mut output, progress).map(drop)
    }

    /// As [`Self::encrypt`], and returns the samples that are refused. Each keeps its place, so that the server cannot
    /// tell it from the others, and the decryptor refuses it again.
    pub fn encrypt_keep_going(
        &self,
        key: EncryptionKey<'_>,
        samples: &[Sample],
        mut output: impl Write,
        progress: &Progress,
    ) -> Result<Vec<Refusal>> {
        let Screened { accepted, refused } = self.screen(samples)?;
        self.write_request(key, &accepted, Some(&refused), &mut output, progress)?;
        Ok(refused)
    }

    pub(super) fn screen<'a>(&self, samples: &'a [Sample]) -> Result<Screened<'a>> {
        ensure!(!samples.is_empty(), Data: "there is no sample to encrypt");
        let refused = screen(self.interface(), samples)?;
        let mut accepted: Vec<_> = samples.iter().map(Some).collect();
        refused.iter().for_each(|refusal| accepted[refusal.sample] = None);
        Ok(Screened { accepted, refused })
    }

    /// Writes a request, with a list of the refusals if they are `listed`.
    pub(super) fn write_request(
        &self,
        key: EncryptionKey<'_>,
        samples: &[Option<&Sample>],
        listed: Option<&[Refusal]>,
        output: &mut dyn Write,
        progress: &Progress,
    ) -> Result<Header> {
        let (kind, id) = match key {
            EncryptionKey::Secret(secret) => (Kind::Request, self.own(&secret.0)?.1),
            EncryptionKey::Public(public) => (Kind::PublicRequest, self.own(&public.0)?.1),
        };
        let count = samples.len() as u64;
        let header = Header {
            request: fresh_id()?,
            samples: count,
            has_refusal_list: listed.is_some(),
            ..Header::of_keys(kind, id)
        };
        let mut file = self.terms.format.write(header, output)?;
        if let Some(refused) = listed {
            let slots = self.backend.context().slots();
            for codes in refusal_list::codes(refused, samples.len().next_multiple_of(slots)).chunks(slots) {
                self.write_slots(key, codes, &self.terms.format.shapes.refusal_list, &mut file)?;
            }
        }
        let advance = progress.start("encrypting", count);
        let inputs = self.interface().inputs.iter();
        let zeros: Sample = inputs.map(|input| vec![0.0; input.shape.iter().product()]).collect();
        for batch in samples.chunks(self.terms.contract.batch) {
            // A sample of the same batch stands in for a refused one: any other might spoil the batch.
            let stand_in = batch.iter().flatten().next().copied();
            let argument = |sample: Option<_>| match sample.or(stand_in) {
                Some(sample) => self.interface().measure(self.interface().encode(sample)),
                None => Cow::Borrowed(&zeros),
            };
            let batch: Vec<_> = batch.iter().copied().map(argument).collect();
            for (slots, ty) in pack(&self.terms.contract, &batch).iter().zip(&self.terms.contract.arguments) {
                self.write_slots(key, slots, ty, &mut file)?;
            }
            advance(batch.len() as u64)?;
        }
        Ok(header)
    }

    fn write_slots(&self, key: EncryptionKey<'_>, slots: &[f64], ty: &Ct, file: &mut Writer<'_>) -> Result<()> {
        let context = self.backend.context();
        let plain = self.backend.encode_input(slots, Encoding::at(ty.place, 0))?;
        let cipher = match key {
            EncryptionKey::Secret(secret) => context.encrypt(self.own(&secret.0)?.0, &plain),
            EncryptionKey::Public(public) => context.encrypt_public(self.own(&public.0)?.0, &plain),
        };
        let cipher = cipher.map_err(refusal)?;
        file.record(|bytes| context.write_ciphertext(&cipher, bytes))
    }
}
