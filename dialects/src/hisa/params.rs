//! The encryption parameters, as a module states them. The backend checks their security.

use chet_ir::{Result, bail, ensure, record, words};

use super::BootstrapParams;
use crate::{Header, Stage};

/// The most slots in a ciphertext.
pub const MAX_SLOTS: usize = 1 << 17;
/// The bits of the largest power of two that `hisa.div_scalar` can name.
pub const MAX_DIVISOR_BITS: usize = 62;
/// The most `tiers`. Each has tables of its own, and past a few they save nothing.
pub const MAX_TIERS: usize = 7;
/// More bits than any secure modulus has.
const MAX_MODULUS_BITS: usize = 4096;

words! {
    /// The ring that ciphertexts live in.
    pub enum Ring {
        /// The conjugate-invariant ring: N real slots.
        Real = "real",
        /// The usual cyclotomic ring: N/2 complex slots.
        Complex = "complex",
    }
}

record! {
    /// Encryption parameters. They give `primes`, or else `modulus_bits`.
    pub struct Params {
        /// `real`, with N slots, or `complex`, with N/2. A program with fewer slots is repeated to fill them.
        ring: Ring = Ring::Real,
        /// The base-2 logarithm of the ring's dimension N.
        log_n: usize,
        /// The bits of security that the parameters must have: 128, 192 or 256.
        security: usize = 128,
        /// The primes of the ciphertext modulus. Level `l` has those up to index `l`.
        primes: Vec<u64> = Vec::new(),
        /// The primes that key switching adds.
        special: Vec<u64> = Vec::new(),
        /// How many of `primes` make each digit of key switching, from index 0. Default: one each.
        digits: Vec<usize> = Vec::new(),
        /// Other key switching for lower levels, which have room for fewer digits. Their levels fall.
        tiers: Vec<Tier> = Vec::new(),
        /// For base HEAAN, which the `plain` and `noise` backends can follow: the modulus is 2 to this power.
        modulus_bits: Option<usize> = None,
        /// What `hisa.bootstrap` needs to run under encryption.
        bootstrap: Option<BootstrapParams> = None,
    }
}

record! {
    /// Key switching for the lower levels. It has keys of its own, and its modulus must be secure by itself.
    pub struct Tier {
        /// The highest level at which it works.
        level: usize,
        /// The primes that its key switching adds.
        special: Vec<u64>,
        /// How many of the primes up to `level` make each digit, from index 0. Default: one each.
        digits: Vec<usize> = Vec::new(),
    }
}

impl Params {
    /// Parameters that have no modulus yet.
    pub fn bare(ring: Ring, log_n: usize, security: usize) -> Self {
        Self {
            ring,
            log_n,
            security,
            primes: Vec::new(),
            special: Vec::new(),
            digits: Vec::new(),
            tiers: Vec::new(),
            modulus_bits: None,
            bootstrap: None,
        }
    }

    /// The highest level.
    pub fn top_level(&self) -> usize {
        self.modulus_bits.unwrap_or(self.primes.len().saturating_sub(1))
    }

    /// Each way to switch keys, as parameters with no other. Tier 0 has `special` and `digits`, and `tiers` follow.
    pub fn by_tier(&self) -> impl Iterator<Item = Self> {
        let own = Self { tiers: Vec::new(), bootstrap: None, ..self.clone() };
        let lower = self.tiers.iter().map(|tier| Self {
            primes: self.primes[..=tier.level].to_vec(),
            special: tier.special.clone(),
            digits: tier.digits.clone(),
            ..Self::bare(self.ring, self.log_n, self.security)
        });
        std::iter::once(own).chain(lower)
    }

    /// The last tier that works at a level.
    pub fn tier_at(&self, level: usize) -> usize {
        self.tiers.partition_point(|tier| tier.level >= level)
    }

    /// The bits of the modulus at a level.
    pub fn bits_at(&self, level: usize) -> f64 {
        if self.modulus_bits.is_some() { level as f64 } else { bits(&self.primes[..=level]) }
    }

    /// The bits that security is judged by: those of the largest modulus under the secret of this ring. Base
    /// HEAAN's keys have the square of its modulus.
    pub fn log_qp(&self) -> f64 {
        if let Some(bits) = self.modulus_bits {
            return 2.0 * bits as f64;
        }
        let bootstrap = self.bootstrap.iter().flat_map(|bootstrap| bootstrap.moduli_in_ring(&self.primes));
        let tiers = self.tiers.iter().map(|tier| self.bits_at(tier.level) + bits(&tier.special));
        bootstrap.map(bits).chain(tiers).fold(bits(&self.primes) + bits(&self.special), f64::max)
    }

    /// The slots of the ring.
    pub fn ring_slots(&self) -> usize {
        (1 << self.log_n) >> usize::from(self.ring == Ring::Complex)
    }

    /// The sizes of the digits, with the default filled in.
    pub fn digit_sizes(&self) -> Vec<usize> {
        if self.digits.is_empty() { vec![1; self.primes.len()] } else { self.digits.clone() }
    }

    /// The paper's `maxScalarDiv`: the largest divisor up to `bound` that a ciphertext at `level` allows, or 1.
    pub fn max_scalar_div(&self, level: usize, bound: u64) -> u64 {
        match self.modulus_bits {
            Some(_) => 1 << bound.max(1).ilog2().min(level as u32),
            None => Some(self.primes[level]).filter(|&prime| level > 0 && prime <= bound).unwrap_or(1),
        }
    }

    pub(crate) fn verify(&self, slots: usize) -> Result<()> {
        ensure!((1..=17).contains(&self.log_n), "`log_n` must be at most 17, and at least 1");
        ensure!([128, 192, 256].contains(&self.security), "`security` must be 128, 192 or 256");
        ensure!(slots <= self.ring_slots(), "the program needs {slots} slots, but the ring has {}", self.ring_slots();
            help: "raise `log_n`, or run --select-params");
        ensure!(
            self.primes.is_empty() == self.modulus_bits.is_some(),
            "`params` needs either `primes` or `modulus_bits`"
        );
        self.verify_tiers()?;
        self.by_tier().try_for_each(|tier| tier.verify_modulus())?;
        ensure!(
            self.log_qp() <= 2.0 * MAX_MODULUS_BITS as f64,
            "the modulus is past the limit of {MAX_MODULUS_BITS} bits"
        );
        self.bootstrap.iter().try_for_each(|bootstrap| bootstrap.verify(self))
    }

    fn verify_tiers(&self) -> Result<()> {
        let Some(first) = self.tiers.first() else { return Ok(()) };
        ensure!(self.tiers.len() <= MAX_TIERS, "there are {} `tiers`, and the limit is {MAX_TIERS}", self.tiers.len());
        ensure!(self.modulus_bits.is_none(), "`tiers` needs `primes`");
        ensure!(
            first.level < self.top_level() && self.tiers.is_sorted_by(|a, b| a.level > b.level),
            "the levels of `tiers` must fall, and lie below the highest, {}",
            self.top_level()
        );
        ensure!(self.by_tier().all(|tier| !tier.special.is_empty()), "with `tiers`, each `special` needs a prime");
        Ok(())
    }

    fn verify_modulus(&self) -> Result<()> {
        ensure!(self.primes.iter().chain(&self.special).all(|&prime| prime > 2), "a prime must be above 2");
        let digits = self.digit_sizes();
        ensure!(
            digits.iter().all(|size| (1..=self.primes.len()).contains(size))
                && digits.iter().sum::<usize>() == self.primes.len(),
            "`digits` must add up to the {} primes",
            self.primes.len()
        );
        Ok(())
    }
}

fn bits<'a>(primes: impl IntoIterator<Item = &'a u64>) -> f64 {
    primes.into_iter().map(|&prime| (prime as f64).log2()).sum()
}

pub(crate) fn verify_header(header: &Header, stage: Stage) -> Result<()> {
    ensure!(header.batch.is_none_or(|batch| (1..=MAX_SLOTS).contains(&batch)), "`batch` must be from 1 to {MAX_SLOTS}");
    ensure!(stage == Stage::Hisa || header.params.is_none(), "only a hisa module has `params`");
    ensure!(header.params.is_some() || header.keys.is_none(), "`keys` needs `params`");
    let slots = match header.slots {
        Some(slots) => slots,
        None if stage == Stage::Tensor => return Ok(()),
        None => {
            bail!("a {stage} module needs `slots`"; help: "wrap the function in `module attributes {{slots = 8}} {{ ... }}`")
        }
    };
    let all = slots.saturating_mul(header.lanes());
    ensure!(
        slots.is_power_of_two() && all <= MAX_SLOTS,
        "`slots` must be a power of two, and with the batch at most {MAX_SLOTS}"
    );
    let Some(params) = &header.params else { return Ok(()) };
    params.verify(all)?;
    header.keys.iter().try_for_each(|keys| keys.verify(params, slots))
}
