//! A polynomial as its values modulo each of some primes.

use std::ops::Deref;
use std::sync::Arc;

use super::RnsRing;
use super::buffer::Buffer;
use super::compact::Compact;

/// The residues for one prime. Clones share them until one is written.
pub(crate) struct Limb<T = Buffer> {
    /// The prime's position in the ring.
    pub prime: usize,
    values: Arc<T>,
}

impl<T> Clone for Limb<T> {
    fn clone(&self) -> Self {
        Self { prime: self.prime, values: self.values.clone() }
    }
}

impl<T> Limb<T> {
    pub fn new(prime: usize, values: T) -> Self {
        Self { prime, values: Arc::new(values) }
    }

    pub fn stored(&self) -> &T {
        &self.values
    }
}

impl Limb {
    /// Calls `write(None, values)` if the values are not shared, and else `write(Some(old), new)`.
    pub fn update(&mut self, write: impl FnOnce(Option<&[f64]>, &mut [f64])) {
        if let Some(values) = Arc::get_mut(&mut self.values) {
            return write(None, values);
        }
        let mut values = self.scratch();
        write(Some(self), &mut values);
        self.values = Arc::new(values);
    }

    /// Declares that the values are no longer secret.
    pub fn publish(&mut self) {
        if let Some(values) = Arc::get_mut(&mut self.values) {
            values.publish();
        }
    }

    /// A buffer of the same length, which is wiped if this one is.
    pub fn scratch(&self) -> Buffer {
        Buffer::with_secrecy(self.len(), self.values.is_secret())
    }
}

impl Deref for Limb {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.values
    }
}

/// Reduced values in the transform's order, by rising prime. Coefficients have their own type, `Integers`.
pub(crate) struct Poly<T = Buffer> {
    pub limbs: Vec<Limb<T>>,
}

impl<T> Clone for Poly<T> {
    fn clone(&self) -> Self {
        Self { limbs: self.limbs.clone() }
    }
}

impl<T> Default for Poly<T> {
    fn default() -> Self {
        Self { limbs: Vec::new() }
    }
}

impl<T> Poly<T> {
    pub fn get(&self, prime: usize) -> Option<&Limb<T>> {
        self.limbs.binary_search_by_key(&prime, |limb| limb.prime).ok().map(|at| &self.limbs[at])
    }

    /// The limb of a prime that the caller knows to be present.
    pub fn limb(&self, prime: usize) -> &Limb<T> {
        self.get(prime).expect("levels are checked before limbs are read")
    }

    /// From one row of limbs for each prime to `K` polynomials.
    pub fn unzip<const K: usize>(rows: impl IntoIterator<Item = [Limb<T>; K]>) -> [Self; K] {
        let mut polys = [(); K].map(|()| Self::default());
        for row in rows {
            polys.iter_mut().zip(row).for_each(|(poly, limb)| poly.limbs.push(limb));
        }
        polys
    }
}

/// A polynomial that is only ever read.
#[derive(Clone)]
pub(crate) enum Stored {
    Wide(Poly),
    Compact(Poly<Compact>),
}

impl Stored {
    pub fn limb_count(&self) -> usize {
        match self {
            Self::Wide(poly) => poly.limbs.len(),
            Self::Compact(poly) => poly.limbs.len(),
        }
    }

    /// The bytes of its first `limbs` limbs.
    pub fn bytes(&self, limbs: usize) -> usize {
        match self {
            Self::Wide(poly) => poly.limbs[..limbs].iter().map(|limb| size_of_val(&**limb)).sum(),
            Self::Compact(poly) => poly.limbs[..limbs].iter().map(|limb| limb.stored().bytes()).sum(),
        }
    }

    pub fn limb(&self, ring: &RnsRing, prime: usize) -> Limb {
        match self {
            Self::Wide(poly) => poly.limb(prime).clone(),
            Self::Compact(poly) => ring.widen_limb(poly.limb(prime)),
        }
    }

    /// Its limbs up to `level`, as doubles.
    pub fn widen(&self, ring: &RnsRing, level: usize) -> Poly {
        Poly { limbs: (0..=level).map(|prime| self.limb(ring, prime)).collect() }
    }
}
