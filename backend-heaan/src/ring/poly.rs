//! A polynomial as its values modulo each of some primes.

use std::ops::Deref;
use std::sync::Arc;

use super::buffer::Buffer;

/// The residues for one prime. Clones share them until one is written.
#[derive(Clone)]
pub(crate) struct Limb {
    /// The prime's position in the ring.
    pub prime: usize,
    values: Arc<Buffer>,
}

impl Limb {
    pub fn new(prime: usize, values: Buffer) -> Self {
        Self { prime, values: Arc::new(values) }
    }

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
#[derive(Clone, Default)]
pub(crate) struct Poly {
    pub limbs: Vec<Limb>,
}

impl Poly {
    pub fn get(&self, prime: usize) -> Option<&Limb> {
        self.limbs.binary_search_by_key(&prime, |limb| limb.prime).ok().map(|at| &self.limbs[at])
    }

    /// The limb of a prime that the caller knows to be present.
    pub fn limb(&self, prime: usize) -> &Limb {
        self.get(prime).expect("levels are checked before limbs are read")
    }

    pub fn bytes(&self) -> usize {
        self.limbs.iter().map(|limb| size_of_val(&**limb)).sum()
    }

    /// From one row of limbs for each prime to `K` polynomials.
    pub fn unzip<const K: usize>(rows: impl IntoIterator<Item = [Limb; K]>) -> [Self; K] {
        let mut polys = [(); K].map(|()| Self::default());
        for row in rows {
            polys.iter_mut().zip(row).for_each(|(poly, limb)| poly.limbs.push(limb));
        }
        polys
    }
}
