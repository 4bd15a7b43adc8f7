//! The inner sums of a linear map, a prime and a tile at a time.
//!
//! The tiles of a few rotated inputs stay in cache while every sum uses them. Each weight and each key is read from
//! memory once, and a rotated input need never be written there.

use super::Context;
use crate::ring::buffer::Buffer;
use crate::ring::compact::Compact;
use crate::ring::dot::{self, Product, Start};
use crate::ring::integers::Integers;
use crate::ring::parallel;
use crate::ring::poly::{Limb, Poly, Stored};
use crate::rlwe::switch::{Decomposition, LimbSwitch, Switch};

/// Values of a limb that are summed at a time. Shorter runs of weights and keys stream too slowly from memory.
const TILE: usize = 4096;
/// Rotated inputs whose tiles are in cache together.
const BLOCK: usize = 8;

/// A rotated input.
pub(super) enum Baby<'a> {
    /// In memory: extended, or ordinary if it is the input itself.
    Whole([Poly; 2]),
    /// Computed a tile at a time, from the decomposition of `input`.
    Tiled { input: usize, switch: Switch<'a> },
}

pub(super) struct Operands<'a> {
    pub babies: Vec<Baby<'a>>,
    pub decompositions: Vec<Option<Decomposition<'a>>>,
}

/// A weight, as far encoded as it can be without choosing a prime.
pub(super) enum Factor<'a> {
    Values(&'a Stored),
    Coefficients(Integers),
    Scalar(f64),
}

/// A [`Factor`] modulo one prime.
enum LimbFactor<'a> {
    Borrowed(&'a [f64]),
    Owned(Buffer),
    Scalar([f64; 1]),
    Compact(&'a Compact),
}

impl LimbFactor<'_> {
    /// None if it is compact.
    fn doubles(&self) -> &[f64] {
        match self {
            Self::Borrowed(values) => values,
            Self::Owned(values) => values,
            Self::Scalar(value) => value,
            Self::Compact(_) => &[],
        }
    }

    fn len(&self) -> usize {
        if let Self::Compact(values) = self { values.len() } else { self.doubles().len() }
    }

    fn bytes(&self) -> usize {
        if let Self::Compact(values) = self { values.bytes() } else { size_of_val(self.doubles()) }
    }
}

/// A [`Baby`] modulo one prime.
enum LimbBaby<'a> {
    /// Unused, or zero modulo this prime.
    Absent,
    Whole([&'a [f64]; 2]),
    Tiled(LimbSwitch<'a>),
}

impl Context {
    /// For each list of `(baby, factor)`, the sum of the products. It is extended if any of its babies is.
    pub(super) fn sums_of_products(
        &self,
        operands: &Operands,
        sums: &[Vec<(usize, Factor)>],
        level: usize,
    ) -> Vec<[Poly; 2]> {
        let (scheme, primes) = (self.scheme(), self.scheme().primes(level, true));
        let batch = operands.decompositions.iter().flatten().map(Decomposition::batch).max().unwrap_or(1);
        let batches = parallel::map(primes.chunks(batch), |primes| {
            let raised = parallel::map(&operands.decompositions, |digits| Some(scheme.raise(digits.as_ref()?, primes)));
            parallel::map(primes, |&prime| self.limb_sums(operands, &raised, sums, prime))
        });
        let mut by_prime: Vec<_> = batches.into_iter().flatten().map(Vec::into_iter).collect();
        sums.iter().map(|_| Poly::unzip(by_prime.iter_mut().filter_map(|limbs| limbs.next()?))).collect()
    }

    /// `raised` holds the digits of each input that is decomposed.
    fn limb_sums(
        &self,
        operands: &Operands,
        raised: &[Option<Vec<Poly>>],
        sums: &[Vec<(usize, Factor)>],
        prime: usize,
    ) -> Vec<Option<[Limb; 2]>> {
        let (scheme, ring) = (self.scheme(), &self.scheme().ring);
        let mut used = vec![false; operands.babies.len()];
        sums.iter().flatten().for_each(|&(baby, _)| used[baby] = true);
        let babies = operands.babies.iter().zip(used).map(|(baby, used)| match baby {
            Baby::Whole([a, b]) if used && a.get(prime).is_some() => LimbBaby::Whole([a.limb(prime), b.limb(prime)]),
            Baby::Tiled { input, switch } if used => LimbBaby::Tiled(scheme.limb_switch(
                *switch,
                raised[*input].as_ref().expect("its input is decomposed"),
                prime,
            )),
            _ => LimbBaby::Absent,
        });
        let babies: Vec<_> = babies.collect();
        let sums = parallel::map(sums, |terms| {
            let present = terms.iter().filter(|(baby, _)| !matches!(babies[*baby], LimbBaby::Absent));
            let mut terms: Vec<_> = present.map(|(baby, factor)| (*baby, self.limb_factor(factor, prime))).collect();
            terms.sort_by_key(|(baby, factor)| (baby / BLOCK, factor.len()));
            scheme.count_streamed(terms.iter().map(|(_, factor)| factor.bytes()).sum());
            terms
        });

        let tile = TILE.min(ring.slots);
        let span = if parallel::threads() == 1 { ring.n } else { (ring.n / 4).max(tile) };
        let new_pair = || [(); 2].map(|()| Buffer::new(ring.n));
        let mut results: Vec<_> = sums.iter().map(|terms| (!terms.is_empty()).then(new_pair)).collect();
        let mut columns: Vec<_> =
            results.iter_mut().flatten().map(|[a, b]| a.chunks_mut(span).zip(b.chunks_mut(span))).collect();
        let spans = (0..ring.n).step_by(span).map(|at| (at, columns.iter_mut().filter_map(Iterator::next).collect()));
        let sums: Vec<_> = sums.iter().filter(|terms| !terms.is_empty()).map(Vec::as_slice).collect();
        parallel::map(spans, |(at, out)| {
            self.span_sums(prime, &babies, &sums, (at..at + span).step_by(tile), tile, out)
        });
        results.into_iter().map(|pair| pair.map(|pair| pair.map(|values| Limb::new(prime, values)))).collect()
    }

    fn limb_factor<'a>(&self, factor: &Factor<'a>, prime: usize) -> LimbFactor<'a> {
        let ring = &self.scheme().ring;
        match factor {
            Factor::Values(Stored::Wide(poly)) => LimbFactor::Borrowed(poly.limb(prime)),
            Factor::Values(Stored::Compact(poly)) => LimbFactor::Compact(poly.limb(prime).stored()),
            Factor::Coefficients(integers) => LimbFactor::Owned(integers.transform(ring, prime, 1)),
            Factor::Scalar(whole) => LimbFactor::Scalar([ring.modulus(prime).residue(*whole)]),
        }
    }

    /// Fills the consecutive tiles at `starts` of every sum.
    fn span_sums(
        &self,
        prime: usize,
        babies: &[LimbBaby],
        sums: &[&[(usize, LimbFactor)]],
        starts: impl Iterator<Item = usize>,
        tile: usize,
        mut out: Vec<(&mut [f64], &mut [f64])>,
    ) {
        let (scheme, ring) = (self.scheme(), &self.scheme().ring);
        let mut scratch = Buffer::new(2 * tile);
        let mut tiles: Vec<_> = babies.iter().take(BLOCK).map(|_| Buffer::new(2 * tile)).collect();
        for (index, start) in starts.enumerate() {
            let mut done = vec![0; sums.len()];
            for (block, babies) in babies.chunks(BLOCK).enumerate() {
                let pairs = babies.iter().zip(&mut tiles).map(|(baby, values)| match baby {
                    LimbBaby::Absent => [&[][..]; 2],
                    LimbBaby::Whole(pair) => pair.map(|values| &values[start..][..tile]),
                    LimbBaby::Tiled(switch) => {
                        scheme.switch_tile(switch, start, &mut scratch, values.split_at_mut(tile).into());
                        values.split_at(tile).into()
                    }
                });
                let pairs: Vec<_> = pairs.collect();
                let (mut wide, mut compact) = (Vec::new(), Vec::new());
                for ((terms, done), (a, b)) in sums.iter().zip(&mut done).zip(&mut out) {
                    for (baby, factor) in terms[*done..].iter().take_while(|(baby, _)| baby / BLOCK == block) {
                        let stretch = ring.n.ilog2() - factor.len().ilog2();
                        let (start, len, pair) = (start >> stretch, (tile >> stretch).max(1), pairs[baby % BLOCK]);
                        match factor {
                            LimbFactor::Compact(values) => {
                                compact.push(Product { factor: values.tile(start, len), pair })
                            }
                            _ => wide.push(Product { factor: &factor.doubles()[start..][..len], pair }),
                        }
                    }
                    let (a, b) = (&mut a[index * tile..][..tile], &mut b[index * tile..][..tile]);
                    let first = |done: usize| if done == 0 { Start::Zero } else { Start::Output };
                    if !wide.is_empty() {
                        dot::wide(ring.isa, ring.modulus(prime), first(*done), &wide, [a, b]);
                        *done += wide.drain(..).len();
                    }
                    if !compact.is_empty() {
                        dot::weights(ring.isa, ring.modulus(prime), first(*done), &compact, [a, b]);
                        *done += compact.drain(..).len();
                    }
                }
            }
        }
    }
}
