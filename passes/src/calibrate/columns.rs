//! The columns of an input, and the values that the program accepts in each.
//!
//! The pixels of a picture are alike, and share one range with hard ends. The columns of a table have nothing in
//! common, and the next row may lie far beyond all samples.

use chet_dialects::{Ball, Port, Range, Units};

use super::tails::{self, Tail};

/// Positions along an axis are unlike if the range of one is under this share of the whole input's...
const NARROW: f64 = 0.25;
/// ...or this share, where it seldom changes. The rim of a picture may hold a single faint pixel.
const NARROW_IF_SPARSE: f64 = 1e-3;
/// A position seldom changes if it does in under this share of the samples.
const SPARSE: f64 = 0.1;
/// Few samples make a range narrow by chance. This is how often that may pass for a column.
const CHANCE: f64 = 0.01;
/// The most columns that get a range each.
const MAX_COLUMNS: usize = 1 << 14;
/// With fewer samples than these, a picture and a row are taken to have hard ends.
const LEAST_PICTURES: usize = 64;
const LEAST_ROWS: usize = 16;
/// An end is hard if this many samples, or a quarter of them, come within this share of the range of it.
const CROWD: usize = 12;
const CROWD_WIDTH: f64 = 0.04;
/// The share of the rows that would be refused on one side of a column, if its tail fell off as a power.
const REFUSED: f64 = 1e-5;
/// The least and the most widths of its range by which an accepted value may pass a column's samples. The most still
/// refuses pixels up to 255 where the samples end at 1.
const LEAST_MARGIN: f64 = 2.0;
const MOST_MARGIN: f64 = 64.0;
/// The margin where a tail cannot be judged: in widths, or as a number if the column never changes.
const BLIND_MARGIN: f64 = 16.0;

/// What the samples show of one element.
#[derive(Clone, Copy)]
struct Element {
    range: Range,
    mean: f64,
    /// The share of the samples in which it differs from the sample before.
    changes: f64,
}

/// One input.
#[derive(Clone)]
pub(crate) struct Columns {
    shape: Vec<usize>,
    elements: Vec<Element>,
    /// The elements in a row that belong to one column, and the number of columns.
    stride: usize,
    count: usize,
    /// Whether it has several axes, along all of which its elements are alike.
    pub is_picture: bool,
    /// How many of the first elements are 0 or 1, and whether the others are whole numbers.
    indicators: usize,
    is_whole: bool,
    /// How many indicators each element has, if all are tokens of one vocabulary.
    token_width: Option<usize>,
    /// Whether a search may give an indicator any value between 0 and 1, so as to bound all their combinations at once.
    is_relaxed: bool,
    /// What the client accepts of the columns together.
    ball: Option<Ball>,
    /// By column. It is empty if the input has hard ends, or a range that the user has stated.
    accepted: Vec<Range>,
    range: Range,
}

fn elements(tensors: &[&[f64]], count: usize) -> Vec<Element> {
    let start =
        |at| Element { range: Range::point(tensors.first().map_or(0.0, |first| first[at])), mean: 0.0, changes: 0.0 };
    let mut elements: Vec<Element> = (0..count).map(start).collect();
    let share = 1.0 / tensors.len() as f64;
    for (tensor, before) in tensors.iter().zip(tensors.iter().take(1).chain(tensors)) {
        for ((element, &x), &before) in elements.iter_mut().zip(*tensor).zip(*before) {
            element.range = element.range.join(Range::point(x));
            element.mean += share * x;
            element.changes += share * f64::from(x != before);
        }
    }
    elements
}

impl Columns {
    /// `tensors` are the input's samples, and `range` is its range.
    pub fn new(tensors: &[&[f64]], shape: &[usize], port: &Port, range: Range) -> Self {
        let indicators = port.one_hot.as_ref().map_or(0, |one_hot| one_hot.indicators());
        let token_width = port.one_hot.as_ref().and_then(|one_hot| match &one_hot.groups[..] {
            [tokens] if indicators == shape.iter().product::<usize>() && indicators.is_multiple_of(tokens.count) => {
                Some(tokens.count)
            }
            _ => None,
        });
        let mut this = Self {
            shape: shape.to_vec(),
            token_width,
            is_relaxed: false,
            ball: None,
            elements: elements(tensors, shape.iter().product()),
            stride: 1,
            count: 1,
            is_picture: false,
            indicators,
            is_whole: port.whole,
            accepted: Vec::new(),
            range,
        };
        let axes = (0..shape.len()).filter(|&axis| (2..=MAX_COLUMNS).contains(&shape[axis]));
        let axes = axes.map(|axis| (shape[axis + 1..].iter().product(), shape[axis]));
        let rated = axes.map(|(stride, count)| (this.likeness(stride, count, tensors.len()), stride, count));
        match rated.filter(|(likeness, ..)| *likeness < 1.0).min_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((_, stride, count)) if this.has_numbers() => (this.stride, this.count) = (stride, count),
            _ => this.is_picture = indicators == 0 && shape.iter().filter(|&&size| size > 1).count() > 1,
        }
        this
    }

    /// How alike the positions along an axis are. Under 1, they are columns.
    fn likeness(&self, stride: usize, count: usize, samples: usize) -> f64 {
        let mut slices: Vec<Option<(Range, f64)>> = vec![None; count];
        for (at, element) in self.elements.iter().enumerate() {
            let (range, changes) = slices[at / stride % count].get_or_insert((element.range, 0.0));
            *range = range.join(element.range);
            *changes += element.changes * count as f64 / self.elements.len() as f64;
        }
        let slices = slices.into_iter().flatten();
        let whole = slices.clone().map(|(range, _)| range).reduce(Range::join).map_or(0.0, Range::width);
        let by_chance = (CHANCE / count as f64).powf(1.0 / samples.saturating_sub(1) as f64);
        let likeness = |(range, changes): (Range, f64)| {
            range.width() / whole / by_chance / if changes < SPARSE { NARROW_IF_SPARSE } else { NARROW }
        };
        slices.filter(|(range, _)| range.width() > 0.0).map(likeness).fold(f64::INFINITY, f64::min)
    }

    /// Unless the input has hard ends, accepts values as far out as each column's tail suggests.
    pub fn open(&mut self, tensors: &[&[f64]]) {
        let mut ranges: Vec<Vec<Range>> = vec![Vec::with_capacity(tensors.len()); self.count];
        for (sample, tensor) in tensors.iter().enumerate() {
            for (at, &x) in tensor.iter().enumerate() {
                let column = &mut ranges[self.column(at)];
                match column.get_mut(sample) {
                    Some(range) => *range = range.join(Range::point(x)),
                    None => column.push(Range::point(x)),
                }
            }
        }
        if self.has_numbers() && (self.count > 1 || !self.has_hard_ends(&ranges[0])) {
            let is_indicator = |column: usize| self.count > 1 && column < self.indicators;
            let of_column = |(column, ranges): (usize, &Vec<Range>)| match is_indicator(column) {
                true => Range { low: 0.0, high: 1.0 },
                false => accepted(ranges),
            };
            self.accepted = ranges.iter().enumerate().map(of_column).collect();
        }
    }

    fn has_hard_ends(&self, ranges: &[Range]) -> bool {
        let enough = ranges.len() >= if self.is_picture { LEAST_PICTURES } else { LEAST_ROWS };
        let crowd = CROWD.min(ranges.len() / 4);
        let is_crowded = |tail: &Tail| tail.passed_by(0) - tail.passed_by(crowd) <= CROWD_WIDTH * self.range.width();
        Tail::both(ranges).filter(|_| enough).is_none_or(|tails| tails.iter().all(is_crowded))
    }

    fn column(&self, element: usize) -> usize {
        element / self.stride % self.count
    }

    /// Whether some element is no indicator.
    pub fn has_numbers(&self) -> bool {
        self.indicators < self.elements.len()
    }

    /// Whether the columns differ.
    pub fn is_table(&self) -> bool {
        self.count > 1
    }

    /// Whether values far beyond the samples are accepted.
    pub fn is_open(&self) -> bool {
        !self.accepted.is_empty()
    }

    /// What each column accepts, if the input is open.
    pub fn accepted(&self) -> &[Range] {
        &self.accepted
    }

    pub fn stride(&self) -> usize {
        self.stride
    }

    /// The elements of an open input that are 0 in every sample, or 1. Each may be a flag that few rows differ in.
    pub fn idle_flags(&self) -> impl Iterator<Item = usize> {
        let is_idle = |&at: &usize| [0.0, 1.0].map(Range::point).contains(&self.elements[at].range);
        (0..if self.is_open() && !self.is_picture { self.elements.len() } else { 0 }).filter(is_idle)
    }

    pub fn is_indicator(&self, element: usize) -> bool {
        element < self.indicators
    }

    /// Whether a search must leave an element as it is.
    pub fn is_fixed(&self, element: usize) -> bool {
        self.is_indicator(element) && !self.is_relaxed
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn token_width(&self) -> Option<usize> {
        self.token_width
    }

    /// Whether a row of this input could also be one of the other, given the same number of elements.
    pub fn is_like(&self, other: &Self) -> bool {
        let overlap = self.range.high.min(other.range.high) - self.range.low.max(other.range.low);
        let is_as_wide = 2.0 * overlap >= self.range.join(other.range).width();
        is_as_wide && self.indicators == other.indicators && self.is_whole == other.is_whole
    }

    /// Whether a blend of two values of an element would be no value of it.
    pub fn is_discrete(&self, element: usize) -> bool {
        self.is_whole || self.is_indicator(element)
    }

    pub fn mean(&self, element: usize) -> f64 {
        self.elements[element].mean
    }

    /// How far an element moves among the samples. One that never does may yet be a flag.
    pub fn spread(&self, element: usize) -> f64 {
        let own = Some(self.elements[element].range.width()).filter(|&width| width > 0.0);
        if self.is_table() { own.unwrap_or(1.0) } else { self.range.width() }
    }

    /// Where a made-up input may take an element.
    pub fn bounds(&self, element: usize) -> Range {
        match self.is_indicator(element) {
            true => Range { low: 0.0, high: 1.0 },
            false => self.accepted.get(self.column(element)).copied().unwrap_or(self.range),
        }
    }

    /// The value nearest `wanted` that an element can have, in an input made from one where it is `own`.
    pub fn nearest(&self, element: usize, own: f64, wanted: f64) -> f64 {
        if self.is_fixed(element) || !wanted.is_finite() {
            return own;
        }
        let bounds = self.bounds(element).join(Range::point(own));
        let nearest = wanted.clamp(bounds.low, bounds.high);
        if self.is_whole { own + (nearest - own).trunc() } else { nearest }
    }

    /// The row nearest `wanted` that the input can have, in one that is made from `own`.
    pub fn nearest_row(&self, own: &[f64], wanted: impl Iterator<Item = f64>) -> Vec<f64> {
        let nearest = |(at, (&own, wanted))| self.nearest(at, own, wanted);
        let mut row: Vec<f64> = own.iter().zip(wanted).enumerate().map(nearest).collect();
        if let Some(ball) = &self.ball {
            ball.pull_in(&mut row, |at| self.is_fixed(at));
        }
        row
    }

    /// The same input, with hard ends that lie further out by a share of their distance.
    pub fn widened(&self, share: f64) -> Self {
        Self { range: self.range.widened(share), ..self.clone() }
    }

    /// The same input, with bounds that hold all that the client accepts. `port` is what the client is told.
    pub fn as_accepted(&self, port: &Port) -> Self {
        let range = if self.is_open() { self.range } else { port.accepts(0).unwrap_or(self.range) };
        Self { range, is_whole: false, is_relaxed: true, ..self.clone() }
    }

    /// Accepts only rows that lie within `times` the distance of the furthest sample from their mean.
    pub fn enclose(&mut self, tensors: &[&[f64]], times: f64) {
        let mut columns: Vec<Option<(Range, f64)>> = vec![None; self.count];
        for (at, element) in self.elements.iter().enumerate() {
            let (range, mean) = columns[self.column(at)].get_or_insert((element.range, 0.0));
            *range = range.join(element.range);
            *mean += element.mean * self.count as f64 / self.elements.len() as f64;
        }
        // The client sees these, so they show no more of the samples than a power of two, and a sixteenth of that.
        let size = |width: f64| if width.is_normal() { width.log2().round().exp2() } else { 1.0 };
        let sizes: Vec<f64> = columns.iter().flatten().map(|(range, _)| size(range.width())).collect();
        let origin = |((_, mean), size): (&(Range, f64), &f64)| (16.0 * mean / size).round() * size / 16.0 + 0.0;
        let origins = columns.iter().flatten().zip(&sizes).map(origin).collect();
        let mut ball = Ball { units: Units { sizes, origins, stride: self.stride }, radius: 0.0 };
        let distances: Vec<f64> = tensors.iter().map(|tensor| ball.distance(tensor)).collect();
        let ranges: Vec<Range> = distances.iter().map(|&distance| Range { low: 0.0, high: distance }).collect();
        let furthest = distances.into_iter().fold(1.0, f64::max);
        ball.radius = (times * furthest).max(tails::reach(&ranges).map_or(0.0, |reach| reach.high)).ceil();
        self.ball = Some(ball);
    }

    /// Tells the client what to accept.
    pub fn write(&self, port: &mut Port) {
        port.ball.clone_from(&self.ball);
        port.accepted.clone_from(&self.accepted);
        port.column_stride = (self.is_open() && self.stride > 1).then_some(self.stride);
    }
}

/// What a column accepts, from its range in each sample.
fn accepted(ranges: &[Range]) -> Range {
    let seen = ranges.iter().copied().reduce(Range::join).unwrap_or(Range::point(0.0));
    let width = seen.width();
    let margin = |tail: &Tail| match tail.by_power(REFUSED) {
        Some(far) => (far - tail.passed_by(0)).clamp(LEAST_MARGIN * width, MOST_MARGIN * width),
        None if tail.is_level() => LEAST_MARGIN * width,
        None => BLIND_MARGIN * width,
    };
    let [below, above] = match Tail::both(ranges) {
        _ if width == 0.0 => [BLIND_MARGIN; 2],
        Some(tails) => tails.each_ref().map(margin),
        None => [BLIND_MARGIN * width; 2],
    };
    // The client sees these ends, so they show no more of the samples than two digits of the distance between them.
    let exponent = (width + below + above).log10().floor() as i32 - 1;
    let outwards = |end: f64, round: fn(f64) -> f64| {
        let steps = round(end / 10f64.powi(exponent));
        format!("{steps}e{exponent}").parse().ok().filter(|end: &f64| end.is_finite()).unwrap_or(end)
    };
    Range { low: outwards(seen.low - below, f64::floor), high: outwards(seen.high + above, f64::ceil) }
}
