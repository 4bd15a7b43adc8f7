//! The ordinary rows that samples seldom hold, and from which a search starts: silence, a flat line, a faint picture,
//! a repeated token, a true match.
//!
//! Each is a *form* of a sample in which many elements agree, with a trace of the sample left in it.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::columns::Columns;
use super::network::Sample;
use super::space::{Path, Space};

/// A trace is down to 2^-this of its sample. A fainter one is as good as none to all but the finest polynomials, and
/// those are held to the gain of the ties.
const FAINTEST_BITS: f64 = 14.0;

#[derive(Clone, Copy)]
enum Form {
    Zero,
    /// The mean of the samples.
    Mean,
    /// Each input like the first of its size.
    Match,
    /// One slice, repeated along some axes.
    Repeat,
}

/// A repeat has the most variety, so it has the most turns.
const TURNS: [Form; 8] =
    [Form::Zero, Form::Repeat, Form::Match, Form::Repeat, Form::Mean, Form::Repeat, Form::Repeat, Form::Repeat];

/// A tensor whose elements all have one random index along each of some random axes, of which there is at least one.
fn repeated(tensor: &[f64], shape: &[usize], random: &mut ChaCha8Rng) -> Vec<f64> {
    let axes: Vec<usize> = (0..shape.len()).filter(|&axis| shape[axis] > 1).collect();
    // The last axes are those of time and space, so they are the likeliest to be flat.
    let first_flat = axes.choose(random).copied().unwrap_or(0);
    let is_alone = random.random_ratio(1, 4);
    let mut tensor = tensor.to_vec();
    for axis in axes.into_iter().filter(|&axis| if is_alone { axis == first_flat } else { axis >= first_flat }) {
        let inner: usize = shape[axis + 1..].iter().product();
        let kept = random.random_range(0..shape[axis]) * inner;
        for block in tensor.chunks_mut(inner * shape[axis]) {
            (0..shape[axis]).for_each(|index| block.copy_within(kept..kept + inner, index * inner));
        }
    }
    tensor
}

impl Form {
    fn of(self, sample: &[Vec<f64>], inputs: &[Columns], random: &mut ChaCha8Rng) -> Vec<Vec<f64>> {
        let tensor = |(own, columns): (&Vec<f64>, &Columns)| {
            let twin =
                sample.iter().zip(inputs).find(|(other, theirs)| other.len() == own.len() && theirs.is_like(columns));
            let wanted = match self {
                Self::Zero => vec![0.0; own.len()],
                Self::Mean => (0..own.len()).map(|at| columns.mean(at)).collect(),
                Self::Match if sample.len() > 1 => return twin.map_or(own, |(twin, _)| twin).clone(),
                Self::Match | Self::Repeat => match columns.token_width() {
                    Some(width) => return own.chunks(width).next().unwrap_or_default().repeat(own.len() / width),
                    None => repeated(own, columns.shape(), random),
                },
            };
            columns.nearest_row(own, wanted.into_iter())
        };
        sample.iter().zip(inputs).map(tensor).collect()
    }
}

impl Space<'_> {
    /// So many forms of random samples, which need not keep within the limits. The first `pure` have no trace.
    pub fn forms(&self, samples: &[Sample<'_>], count: usize, pure: usize, seed: u64) -> Vec<Sample<'static>> {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let form = |(number, form): (usize, &Form)| {
            let sample = samples.choose(&mut random)?;
            let start = form.of(sample, self.inputs, &mut random);
            let trace = if number < pure { 0.0 } else { (-FAINTEST_BITS * random.random::<f64>().powi(2)).exp2() };
            Some(self.along(&Path { start: &start, target: sample.to_vec() }, trace))
        };
        TURNS.iter().cycle().take(count).enumerate().filter_map(form).collect()
    }
}
