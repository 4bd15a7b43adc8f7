//! The factors of a transform as plaintexts, and their product with a ciphertext.

use super::factor::Factor;
use super::matrix::Matrix;
use super::shape::Passage;
use crate::ckks::products::{self, Baby, Operands};
use crate::ring::parallel;
use crate::ring::poly::{Poly, Stored};
use crate::rlwe::switch::Switch;
use crate::{Context, EvaluationKeys, KeyKind, Result};

/// One factor, ready for use.
#[derive(Clone)]
pub(super) struct Encoded {
    pub factor: Factor,
    /// The primes that its result is divided by.
    pub primes: usize,
    /// Extended, and each rotated back by its giant step.
    pub diagonals: Vec<Stored>,
}

impl Context {
    /// Encodes one factor of a transform that starts at the top of this context's chain. Each uses up its `primes`.
    pub(super) fn encode_factor(&self, passage: &Passage, primes: &[usize], index: usize) -> Result<Encoded> {
        let (slots, factor) = (self.slots(), passage.factors[index]);
        let level = self.params().max_level() - primes[..index].iter().sum::<usize>();
        let matrix = Matrix::new(factor, passage.direction);
        let rotation = passage.rotation(index + 1, slots);
        let diagonals = parallel::map(0..factor.diagonals(), |diagonal| {
            let giant = (diagonal - diagonal % factor.span()) * factor.stride;
            let values = matrix.diagonal(diagonal, rotation + slots - giant);
            let plain = self.encode_extended(&values, passage.plaintext_scale(index), level)?;
            Ok(self.compact(plain)?.poly)
        });
        Ok(Encoded { factor, primes: primes[index], diagonals: diagonals.into_iter().collect::<Result<_>>()? })
    }

    /// Multiplies the two parts of a ciphertext, which may be extended, by one factor, and rescales.
    pub(super) fn apply_factor(&self, x: [Poly; 2], encoded: &Encoded, keys: &EvaluationKeys) -> Result<[Poly; 2]> {
        let (scheme, factor) = (self.scheme(), encoded.factor);
        let level = x[0].limbs.iter().filter(|limb| !scheme.is_special(limb.prime)).count() - 1;
        let mut sums = self.giant_sums(x, level, encoded, keys)?;
        let mut total = sums.pop().expect("a factor has a diagonal");
        while let Some(sum) = sums.pop() {
            let key = scheme.find_key(keys, rotation(factor, factor.span()), level)?;
            scheme.divide(&mut total[1], level);
            total = scheme.switch(&total[1], key, [Some(&total[0]), None]);
            scheme.accumulate(&mut total, sum);
        }
        scheme.divide_all(&mut total, level - encoded.primes);
        Ok(total)
    }

    /// For each giant step, the extended sum of its diagonals' products.
    fn giant_sums(
        &self,
        x: [Poly; 2],
        level: usize,
        encoded: &Encoded,
        keys: &EvaluationKeys,
    ) -> Result<Vec<[Poly; 2]>> {
        let (scheme, factor) = (self.scheme(), encoded.factor);
        let key = |strides| scheme.find_key(keys, rotation(factor, strides), level);

        // The digits of a link are raised once, and serve both its babies and the next link.
        let count = factor.links_used();
        let mut links = vec![x];
        let mut decompositions = Vec::new();
        for index in 0..count {
            let [first, mut second] = links[index].clone();
            scheme.divide(&mut second, level);
            let digits = scheme.raise_all(&second);
            if index + 1 < count {
                let switch = Switch { key: key(factor.babies)?, addends: [Some(&first), None] };
                links.extend(scheme.switch_digits(&digits, level, &[switch]));
            }
            decompositions.push(Some(digits));
        }

        // The uses of one key are adjacent, so that it is read from memory once.
        let mut babies: Vec<_> = links.iter().cloned().map(Baby::Whole).collect();
        for baby in 1..factor.babies_used() {
            let key = key(baby)?;
            for (input, link) in links.iter().enumerate() {
                babies.push(Baby::Tiled { input, switch: Switch { key, addends: [Some(&link[0]), None] } });
            }
        }
        let term = |(offset, diagonal)| {
            let (link, baby) = (offset / factor.babies, offset % factor.babies);
            (baby * count + link, products::Factor::Values(diagonal))
        };
        let giants = encoded.diagonals.chunks(factor.span());
        let sums: Vec<Vec<_>> = giants.map(|diagonals| diagonals.iter().enumerate().map(term).collect()).collect();
        Ok(self.sums_of_products(&Operands { babies, decompositions }, &sums, level))
    }
}

fn rotation(factor: Factor, strides: usize) -> KeyKind {
    KeyKind::Rotate((strides * factor.stride) as i64)
}
