//! The sign of a number within ±1, or a steep function that is like it, as odd polynomials one after another.
//!
//! Each stage but the last is the minimax polynomial for sign outside a gap around zero (Lee, Lee, No and Kim). It
//! widens the gap by about three quarters of its degree. The last stage is fitted by least squares to what is wanted
//! of the whole: that t times it be |t|. The first gap is then searched for, as too narrow a one leaves the last stage
//! ripples, and too wide a one a blunt corner.

use std::f64::consts::PI;
use std::sync::OnceLock;

use chet_dialects::Range;
use chet_dialects::tensor::TensorOp;

use super::algebra::{basis, least_squares, series_at};

/// The interval that every stage maps into itself.
pub(super) const UNIT: Range = Range { low: -1.0, high: 1.0 };
/// The levels of the stages before the last. With fewer, one series is cheaper. With more, the error would be under
/// what a bootstrap keeps.
pub(super) const INNER_LEVELS: std::ops::Range<usize> = 4..23;
/// The most levels of one of those stages. A higher degree takes more products than it saves levels.
const STAGE_LEVELS: usize = 4;
/// The degree of the last stage. Its ripples fall exponentially with it, so it pays to be higher than the others.
const LAST_DEGREE: usize = 31;
/// Each stage stays this far under 1, so that noise cannot take the next one out of its domain.
const HEADROOM: f64 = 1.0 / 64.0;
/// The first gaps that are tried, as multiples of one over the product of all degrees: the least, the ratio, the count.
const LEAST_GAP: f64 = 8.0;
const GAP_RATIO: f64 = 1.35;
const GAPS: i32 = 13;
/// The rounds of Remez's exchange. It converges quadratically.
const EXCHANGES: usize = 8;
/// The points between which the turns of a stage are looked for, for each degree, and the halvings that then find one.
const SCANNED_PER_DEGREE: usize = 8;
const HALVINGS: usize = 30;
/// The last stage is fitted at this many evenly spaced points for each degree, at one more within the first gap...
const EVEN_NODES_PER_DEGREE: usize = 22;
/// ...and at points that close in on zero by this ratio, down to this share of the first gap.
const CLOSING: f64 = 0.95;
const CLOSEST: f64 = 1.0 / 32.0;
/// The inputs are taken to be normal with this deviation, as domains pass the usual values many times over...
const DEVIATION: f64 = 0.1;
/// ...but for a weight of this share of the peak's, everywhere.
const FLOOR: f64 = 0.004;
/// How much the mean error counts beside the typical one.
const BIAS_WEIGHT: f64 = 10.0;
/// How much the largest error counts beside the typical one, when gaps are compared.
const WORST_SHARE: f64 = 0.1;

/// The Chebyshev coefficients of each stage.
pub(super) type Stages = Vec<Vec<f64>>;

/// An odd function that rises to one soon after zero, and stays there.
#[derive(Clone, Copy)]
pub(super) struct Gate<'a> {
    /// For t above zero.
    pub value: &'a dyn Fn(f64) -> f64,
    /// Whether it will be multiplied by t, and its errors with it.
    pub is_factor: bool,
    /// The degree of its last stage.
    pub last_degree: usize,
}

/// The best stages of some depth for the sign itself. They depend on nothing else, so each depth is designed once.
pub(super) fn stages(inner_levels: usize) -> &'static Stages {
    static DESIGNED: [OnceLock<Stages>; INNER_LEVELS.end] = [const { OnceLock::new() }; INNER_LEVELS.end];
    DESIGNED[inner_levels].get_or_init(|| {
        let product = (LAST_DEGREE * inner_degrees(inner_levels).iter().product::<usize>()) as f64;
        let gaps = (0..GAPS).map(|step| LEAST_GAP * GAP_RATIO.powi(step) / product);
        let sign = Gate { value: &|_| 1.0, is_factor: true, last_degree: LAST_DEGREE };
        best(sign, inner_levels, gaps).unwrap_or_default()
    })
}

/// The stages for the best of some first gaps.
pub(super) fn best(gate: Gate<'_>, inner_levels: usize, gaps: impl Iterator<Item = f64>) -> Option<Stages> {
    let degrees = inner_degrees(inner_levels);
    let sound = gaps.map(|gap| design(gate, &degrees, gap)).filter(|(_, error)| error.is_finite());
    sound.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(stages, _)| stages)
}

/// The fewest stages that take these levels, as alike as they can be.
fn inner_degrees(levels: usize) -> Vec<usize> {
    let count = levels.div_ceil(STAGE_LEVELS);
    (0..count).map(|stage| (1 << ((levels + stage) / count)) - 1).collect()
}

/// The stages for one first gap, and their error.
fn design(gate: Gate<'_>, degrees: &[usize], first_gap: f64) -> (Stages, f64) {
    let mut stages = Stages::new();
    let mut gap = first_gap;
    for &degree in degrees {
        let stage;
        (stage, gap) = minimax(degree, gap);
        stages.push(stage);
    }
    let nodes = nodes(first_gap, gate.last_degree);
    let inner = |t: f64| stages.iter().fold(t, |t, stage| series_at(stage, t));
    let reached = Vec::from_iter(nodes.iter().map(|&(t, _)| inner(t)));
    let factor = |t: f64| if gate.is_factor { t } else { 1.0 };
    let equation = |(&(t, weight), &y): (&(f64, f64), &f64)| {
        odd_basis(y, gate.last_degree).chain([(gate.value)(t)]).map(|term| term * factor(t) * weight.sqrt()).collect()
    };
    let mut equations: Vec<Vec<f64>> = nodes.iter().zip(&reached).map(equation).collect();
    // Errors of one sign add up over a layer, where others cancel. So their mean is one more equation.
    let total: f64 = nodes.iter().map(|(_, weight)| weight).sum();
    let mean = |column: usize| {
        let terms = equations.iter().zip(&nodes).map(|(equation, (_, weight))| equation[column] * weight.sqrt());
        BIAS_WEIGHT * terms.sum::<f64>() / total.sqrt()
    };
    equations.push((0..equations[0].len()).map(mean).collect());
    let last = odd_series(&least_squares(&equations));
    let (mut squares, mut worst) = (0.0, 0f64);
    for (&(t, weight), &y) in nodes.iter().zip(&reached) {
        let error = factor(t) * (series_at(&last, y) - (gate.value)(t));
        squares += weight * error * error;
        worst = worst.max(error.abs());
    }
    stages.push(last);
    (stages, (squares / total).sqrt() + WORST_SHARE * worst)
}

/// Points from near zero to one, each with its weight.
fn nodes(gap: f64, last_degree: usize) -> Vec<(f64, f64)> {
    let closing = std::iter::successors(Some(1.0), |t| Some(t * CLOSING).filter(|&t| t > CLOSEST * gap));
    let even = |count: usize, end: f64| (1..count).map(move |at| end * at as f64 / count as f64);
    let all_over = even(EVEN_NODES_PER_DEGREE * last_degree, 1.0);
    let mut points = Vec::from_iter(closing.chain(all_over).chain(even(last_degree, gap)));
    points.sort_by(f64::total_cmp);
    let node = |at: usize| {
        let t = points[at];
        let width = points[(at + 1).min(points.len() - 1)] - points[at.saturating_sub(1)];
        (t, width * (FLOOR + (-(t / DEVIATION).powi(2) / 2.0).exp()))
    };
    (0..points.len()).map(node).collect()
}

fn odd_basis(t: f64, degree: usize) -> impl Iterator<Item = f64> {
    basis(t).take(degree + 1).skip(1).step_by(2)
}

/// All coefficients of a series, from its odd ones.
fn odd_series(odd: &[f64]) -> Vec<f64> {
    odd.iter().flat_map(|&c| [0.0, c]).collect()
}

/// The odd polynomial that maps `gap..1` into the narrowest interval under 1, and the lower end of that.
fn minimax(degree: usize, gap: f64) -> (Vec<f64>, f64) {
    // Chebyshev's nodes in t², of which an odd polynomial over t is a polynomial.
    let spaced = |count: usize| {
        let share = move |at: usize| (1.0 - (PI * at as f64 / count as f64).cos()) / 2.0;
        Vec::from_iter((0..=count).map(|at| (gap * gap + (1.0 - gap * gap) * share(at)).sqrt()))
    };
    let terms = degree.div_ceil(2);
    let scanned = spaced(SCANNED_PER_DEGREE * degree);
    let mut extremes = spaced(terms);
    let mut coefficients = Vec::new();
    for _ in 0..EXCHANGES {
        // At the extremes, the errors are equal and of alternate signs.
        let signs = [1.0, -1.0].into_iter().cycle();
        let equation = |(&t, sign): (&f64, f64)| odd_basis(t, degree).chain([sign, 1.0]).collect();
        let solution = least_squares(&Vec::from_iter(extremes.iter().zip(signs).map(equation)));
        coefficients = odd_series(&solution[..terms]);
        extremes = [vec![gap], turns(&coefficients, &scanned), vec![1.0]].concat();
        if extremes.len() != terms + 1 {
            break;
        }
    }
    let values = extremes.iter().map(|&t| series_at(&coefficients, t));
    let (low, high) = values.fold((f64::MAX, 0f64), |(low, high), value| (low.min(value), high.max(value)));
    let factor = (1.0 - HEADROOM) / high;
    (coefficients.iter().map(|c| c * factor).collect(), low * factor)
}

/// Where a series turns, of which there is at most one between two neighbouring points.
fn turns(coefficients: &[f64], points: &[f64]) -> Vec<f64> {
    let series = TensorOp::Chebyshev { coefficients: coefficients.to_vec(), domain: UNIT };
    let rises = |t: f64| series.apply(t).is_some_and(|(_, slope)| slope > 0.0);
    let turn = |pair: &[f64]| {
        let (mut before, mut after) = (pair[0], pair[1]);
        let rises_before = rises(before);
        if rises_before == rises(after) {
            return None;
        }
        for _ in 0..HALVINGS {
            let middle = (before + after) / 2.0;
            *(if rises(middle) == rises_before { &mut before } else { &mut after }) = middle;
        }
        Some(before)
    };
    points.windows(2).filter_map(turn).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_level_takes_the_error_down_and_no_stage_leaves_its_domain() {
        let mut before = 1.0;
        for levels in INNER_LEVELS {
            let (last, inner) = stages(levels).split_last().unwrap();
            let points = (1..=3000).flat_map(|at| [f64::from(at) / 3000.0, 0.993f64.powi(at)]);
            let error = |t: f64| {
                let y = inner.iter().fold(t, |t, stage| {
                    let y = series_at(stage, t);
                    assert!(y > 0.0 && y < 1.0 - HEADROOM / 2.0, "{levels} levels: {t} gives {y}");
                    y
                });
                (t * (series_at(last, y) - 1.0)).abs()
            };
            let worst = points.map(error).fold(0.0, f64::max);
            assert!(worst < 0.9 * before, "{levels} levels give {worst}, and fewer gave {before}");
            before = worst;
        }
        assert!(before < 2e-7);
    }
}
