//! Padded rows for calibration. A model with a mask must answer rows of any length, whatever the samples' lengths are.

use chet_dialects::Endpoint;

use crate::Sample;

/// The rows that are made for each mask. That gives every length of a short sequence with each kind of padding.
const ROWS: usize = 96;
/// The same where the samples show the one kind that is in use.
const ROWS_OF_ONE_KIND: usize = ROWS / USUAL_FILLERS.len();

/// What stands in the other inputs where a mask hides a token.
#[derive(Clone, Copy)]
enum Filler<'a> {
    /// What a sample has at this position, which its mask hides.
    Seen(&'a Sample, usize),
    /// The token that stood there.
    Own,
    /// This token number, and zero in an input of features.
    Token(i64),
}

/// Tokenizers pad with 0, with 1 as RoBERTa's does, or with their last token as GPT-2's does.
const USUAL_FILLERS: [Filler<'_>; 4] = [Filler::Token(0), Filler::Own, Filler::Token(1), Filler::Token(-1)];

struct Mask<'a> {
    inputs: &'a [Endpoint],
    /// Its position among the inputs.
    at: usize,
    /// The value that hides a token.
    padding: f64,
    tokens: usize,
}

impl Mask<'_> {
    /// The other inputs that have values for each of the mask's, and how many.
    fn companions(&self) -> impl Iterator<Item = (usize, usize)> {
        let shape = self.inputs[self.at].given_shape();
        let others = self.inputs.iter().enumerate().filter(|(_, input)| input.port.padding.is_none());
        let aligned = others.filter(move |(_, input)| input.given_shape().starts_with(shape));
        aligned.map(move |(at, input)| (at, input.given_shape()[shape.len()..].iter().product()))
    }

    fn fill(&self, row: &mut Sample, position: usize, filler: Filler<'_>) {
        row[self.at][position] = self.padding;
        for (input, width) in self.companions() {
            let values = &mut row[input][position * width..][..width];
            match (filler, &self.inputs[input].port.one_hot) {
                (Filler::Own, _) => {}
                (Filler::Seen(sample, hidden), _) => values.copy_from_slice(&sample[input][hidden * width..][..width]),
                (Filler::Token(_), None) => values.fill(0.0),
                (Filler::Token(token), Some(one_hot)) => {
                    let largest = one_hot.groups.iter().max_by_key(|group| group.count);
                    if let Some(group) = largest.filter(|_| one_hot.numbers.is_empty()) {
                        values.fill(group.value(token.rem_euclid(group.count as i64) as usize));
                    }
                }
            }
        }
    }

    /// A sample whose sequences are cut to a length. Each keeps its last token, which often marks its end.
    fn shortened(&self, sample: &Sample, length: usize, pads_left: bool, filler: Filler<'_>) -> Sample {
        let mut row = sample.clone();
        for start in (0..sample[self.at].len()).step_by(self.tokens) {
            let positions = start..start + self.tokens;
            let mut kept: Vec<usize> = positions.clone().filter(|&at| sample[self.at][at] != self.padding).collect();
            if kept.len() > length {
                kept.drain((length - 1).max(1)..kept.len() - usize::from(length > 1));
            }
            positions.for_each(|position| self.fill(&mut row, position, filler));
            let first = if pads_left { start + self.tokens - kept.len() } else { start };
            for (to, from) in (first..).zip(kept) {
                for (input, width) in self.companions().chain([(self.at, 1)]) {
                    row[input][to * width..][..width].copy_from_slice(&sample[input][from * width..][..width]);
                }
            }
        }
        row
    }

    /// Rows of all lengths. They are padded as the samples are, or in all usual ways if no sample is.
    fn rows(&self, samples: &[&Sample]) -> Vec<Sample> {
        let first_hidden = |sample: &Sample| sample[self.at].iter().position(|&flag| flag == self.padding);
        let padded: Vec<(&Sample, usize)> = samples.iter().filter_map(|&own| Some((own, first_hidden(own)?))).collect();
        let count = if padded.is_empty() { ROWS } else { ROWS_OF_ONE_KIND };
        let row = |number: usize| {
            let (filler, pads_left) = match padded.get(number % padded.len().max(1)) {
                Some(&(sample, hidden)) => (Filler::Seen(sample, hidden), hidden % self.tokens == 0),
                None => (USUAL_FILLERS[number % USUAL_FILLERS.len()], number % 3 == 2),
            };
            self.shortened(samples[number % samples.len()], 1 + number * self.tokens / count, pads_left, filler)
        };
        (0..count).map(row).collect()
    }
}

/// Padded forms of sound samples, for each input that is a mask.
pub(crate) fn rows(inputs: &[Endpoint], samples: &[&Sample]) -> Vec<Sample> {
    let mask = |(at, input): (usize, &Endpoint)| {
        Some(Mask { inputs, at, padding: input.port.padding?, tokens: *input.given_shape().last()? })
    };
    let masks = inputs.iter().enumerate().filter_map(mask).filter(|_| !samples.is_empty());
    masks.flat_map(|mask| mask.rows(samples)).collect()
}
