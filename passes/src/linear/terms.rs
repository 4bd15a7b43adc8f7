//! Sorts a matrix's entries into diagonals, in time proportional to their number.

use chet_dialects::ctensor::{Layout, Position};
use chet_dialects::hisa::Term;
use chet_ir::{Result, Sparse};
use indexmap::IndexMap;
use rayon::prelude::*;
use rustc_hash::FxBuildHasher;

use super::bsgs::Split;
use super::diagonal::{Diagonal, Freedom, Source};
use super::matrix::Matrix;

/// The rows are sorted in at most this many parts, as each diagonal is then gathered from all of them...
const MAX_PARTS: usize = 16;
/// ...and a part has at least this many entries, to be worth a thread.
const LEAST_ENTRIES: f64 = (1 << 16) as f64;

/// Where the rows' sums are to be left.
pub(crate) struct Target {
    pub positions: Vec<Position>,
    pub ciphertexts: usize,
    /// The offsets of the copies that are computed one by one.
    pub copies: Vec<usize>,
    /// The bits of a slot's index over which partial sums are added afterwards.
    pub fold_mask: usize,
}

/// The terms of `hisa.linear` for a matrix, and the bias of each row.
pub(crate) fn build_diagonals(
    matrix: &Matrix,
    sources: &[Source],
    target: &Target,
    slots: usize,
    choose: impl FnOnce(&[Diagonal]) -> Split,
) -> Result<(Vec<Term>, Vec<f64>)> {
    type Products = IndexMap<Diagonal, Vec<(u32, f64)>, FxBuildHasher>;
    let freedoms: Vec<_> =
        sources.iter().map(|source| Freedom::new(source.copy_mask, target.fold_mask, slots)).collect();
    let mut bias = vec![0.0; matrix.rows];
    let chunk = matrix.rows.div_ceil(MAX_PARTS).max((LEAST_ENTRIES / matrix.row_length) as usize).max(1);
    let sort = |(part, bias): (usize, &mut [f64])| {
        let (mut products, mut entries) = (Products::default(), Vec::new());
        // For each product of the last row: the place of its diagonal. The next row's are mostly the same, so few are hashed.
        let mut places: Vec<usize> = Vec::new();
        for (row, bias) in (part * chunk..).zip(bias) {
            *bias = matrix.row(row, &mut entries);
            let to = target.positions[row];
            places.resize(places.len().max(entries.len() * target.copies.len()), 0);
            let mut places = places.iter_mut();
            for entry in entries.iter().filter(|entry| entry.weight != 0.0) {
                let (source, freedom) = (&sources[entry.operand as usize], &freedoms[entry.operand as usize]);
                let from = source.positions[entry.index as usize];
                for (copy, place) in target.copies.iter().zip(&mut places) {
                    let (rotation, slot) = freedom.route(from.slot as usize, to.slot as usize + copy);
                    let diagonal = Diagonal {
                        output: to.ciphertext,
                        input: source.first + from.ciphertext,
                        rotation: rotation as u32,
                    };
                    if products.get_index(*place).is_none_or(|(known, _)| *known != diagonal) {
                        let found = products.entry(diagonal);
                        *place = found.index();
                        found.or_default();
                    }
                    products[*place].push((slot as u32, entry.weight));
                }
            }
        }
        products
    };
    let parts: Vec<Products> = bias.par_chunks_mut(chunk).enumerate().map(sort).collect();
    let mut diagonals: Vec<Diagonal> = parts.iter().flat_map(|part| part.keys().copied()).collect();
    diagonals.sort_unstable();
    diagonals.dedup();
    let split = choose(&diagonals);
    let term = |diagonal: &Diagonal| {
        // The giant step rotates the product, so the weights start that far to the right.
        let (baby, giant) = split.steps(diagonal.rotation as usize, slots);
        let own: Vec<&[(u32, f64)]> = parts.iter().filter_map(|part| Some(&part.get(diagonal)?[..])).collect();
        let mut products = own.concat();
        products.iter_mut().for_each(|(slot, _)| *slot = (*slot + giant as u32) & (slots as u32 - 1));
        let weights = Sparse::new(slots, products)?;
        Ok(Term { output: diagonal.output as usize, giant, input: diagonal.input as usize, baby, weights })
    };
    let mut terms = diagonals.par_iter().map(term).collect::<Result<Vec<Term>>>()?;
    terms.retain(|term| !term.weights.values().is_empty());
    terms.sort_by_key(|term| (term.output, term.giant, term.input, term.baby));
    Ok((terms, bias))
}

/// The bias as one vector for each ciphertext of a layout.
pub(crate) fn bias_vectors(bias: &[f64], layout: &Layout, slots: usize) -> Result<Vec<Sparse>> {
    let (mut vectors, copies) = (vec![Vec::new(); layout.ciphertexts()], layout.copy_offsets());
    for (at, &value) in layout.positions().iter().zip(bias).filter(|(_, value)| **value != 0.0) {
        vectors[at.ciphertext as usize].extend(copies.iter().map(|&copy| (at.slot + copy as u32, value)));
    }
    vectors.into_iter().map(|entries| Ok(Sparse::new(slots, entries)?)).collect()
}
