//! What the header of a file of keys or ciphertexts says.

use chet_ir::{Result, ensure};
use rand::TryRngCore;
use rand::rngs::OsRng;

/// A file is written as the oldest version that holds it. From this one, the upper half of the kind's field holds flags.
pub(super) const WITH_FLAGS: u32 = 2;
/// From this version, a secret key is bound to its parameters.
pub(super) const WITH_BINDING: u32 = 3;
pub(super) const VERSION: u32 = WITH_BINDING;
pub(super) const HAS_REFUSAL_LIST: u32 = 1 << 16;
pub(super) const IS_PREFACE: u32 = 1 << 17;
/// The most bytes of a client file in a preface.
pub(super) const MAX_PREFACE_BYTES: u64 = 16 << 20;
pub(super) const HEADER_BYTES: usize = 128;
pub(super) const CHECKSUM_BYTES: usize = 32;

/// Tells one secret key, or one request, from all others.
pub(super) type Id = [u8; 16];

pub(super) fn fresh_id() -> Result<Id> {
    let mut id = Id::default();
    OsRng.try_fill_bytes(&mut id).map_err(|why| format!("the operating system gave no randomness: {why}"))?;
    Ok(id)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    SecretKey = 1,
    PublicKey,
    EvalKeys,
    Request,
    PublicRequest,
    Response,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::SecretKey, Self::PublicKey, Self::EvalKeys, Self::Request, Self::PublicRequest, Self::Response];

    /// What errors call such a file, and where one comes from.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::SecretKey => ("secret key", "`keygen --secret-key`"),
            Self::PublicKey => ("public key", "`keygen --public-key`"),
            Self::EvalKeys => ("file of evaluation keys", "`keygen --eval-keys`"),
            Self::Request | Self::PublicRequest => ("request", "`encrypt`"),
            Self::Response => ("response", "`eval`"),
        }
    }

    /// The flags that such a file may have.
    pub fn flags(self) -> u32 {
        match self {
            Self::Response => HAS_REFUSAL_LIST | IS_PREFACE,
            Self::Request | Self::PublicRequest => HAS_REFUSAL_LIST,
            Self::SecretKey | Self::PublicKey | Self::EvalKeys => 0,
        }
    }

    pub fn has_samples(self) -> bool {
        matches!(self, Self::Request | Self::PublicRequest | Self::Response)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub kind: Kind,
    pub key: Id,
    /// Random in a request, and repeated in its response. Zero in a file of keys.
    pub request: Id,
    /// For a secret key, unless an earlier release wrote it: what [binds](super::fingerprint::of_params) it to its
    /// parameters. It is stored in the place of `request`.
    pub binding: Option<Id>,
    pub samples: u64,
    /// Whether the records begin with a [list](super::refusal_list) of refused samples.
    pub has_refusal_list: bool,
    /// If this is only the preface to a response: the size of its one record, a [successor](super::successor)'s client file.
    pub preface_bytes: Option<u64>,
}

impl Header {
    pub fn of_keys(kind: Kind, key: Id) -> Self {
        Self {
            kind,
            key,
            request: Id::default(),
            binding: None,
            samples: 0,
            has_refusal_list: false,
            preface_bytes: None,
        }
    }

    pub fn version(&self) -> u32 {
        match (self.binding, self.flags()) {
            (Some(_), _) => WITH_BINDING,
            (None, 0) => 1,
            (None, _) => WITH_FLAGS,
        }
    }

    pub fn flags(&self) -> u32 {
        let refusal_list = if self.has_refusal_list { HAS_REFUSAL_LIST } else { 0 };
        refusal_list | self.preface_bytes.map_or(0, |_| IS_PREFACE)
    }

    /// Checks that the file was made with the same secret key as `other`.
    pub fn check_key(&self, key: Id, other: &str) -> Result<()> {
        let short = |id: Id| format!("{:08x}", u32::from_be_bytes([id[0], id[1], id[2], id[3]]));
        ensure!(self.key == key, Mismatch: "wrong key: the {} belongs to key {}, and {other} to key {}", self.kind.words().0, short(self.key), short(key);
            help: "use the files of one keygen throughout");
        Ok(())
    }
}
