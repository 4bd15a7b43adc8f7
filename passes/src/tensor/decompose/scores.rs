//! What the samples show of a softmax's scores, and the plan that follows from it.

use chet_dialects::tensor::{TensorOp, broadcast_indices, groups};
use chet_dialects::{Module, Op, Range};
use chet_ir::{Dense, Diagnostic, Result, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::calibrate::annotate::rounded;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;

/// The halvings while the scores are still to be measured. Doubles then hold the exponentials of scores up to 5,600.
const PROVISIONAL_HALVINGS: u32 = 3;
/// Each halving costs some five levels, and doubles the error. More than this many are of no use.
const MAX_HALVINGS: u32 = 12;
/// The most that the logarithm of a row's first total may vary over the samples. Each unit costs most of a level, so
/// from here on a halving is cheaper.
const MAX_TOP_SPAN: f64 = 4.5;
/// The widest that all halved scores may span, for exp to take a degree of about 31.
const MAX_SPAN: f64 = 32.0;
/// How far the logarithm of the first total may pass the samples', as a share of their span. Below, an input is
/// not refused until a little further.
const MARGINS: Range = Range { low: 0.1, high: 0.25 };
/// The same in units, however little the samples vary.
const LEAST_MARGIN: f64 = 0.3;

const EMPTY: Range = Range { low: f64::INFINITY, high: f64::NEG_INFINITY };

/// The rows of one softmax.
pub(super) struct Rows {
    pub shape: Vec<usize>,
    pub axis: usize,
    /// By element: whether a constant mask lets it count.
    pub is_kept: Vec<bool>,
    /// For each row, those of its elements.
    pub kept: Vec<Vec<usize>>,
}

/// How one softmax is computed.
pub(super) struct Plan {
    pub halvings: u32,
    /// For each row: what is taken off its halved scores, to bring its first total near one.
    pub shifts: Vec<f64>,
    /// Where the first totals lie, once that is measured.
    pub totals: Option<Range>,
    /// The size of scores up to which a finite fill hides them, if a guard must see to that.
    pub limit: Option<f64>,
}

/// The secret values that a softmax reads.
#[derive(Clone, Copy)]
pub(super) struct Operands {
    pub scores: Value,
    /// A secret mask. It has the shape of the scores, and is computed after them.
    pub mask: Option<Value>,
}

/// A softmax whose scores are to be measured.
pub(super) struct Site<'a> {
    pub op: &'a Op,
    pub rows: &'a Rows,
    /// In the network.
    pub operands: Operands,
}

impl Rows {
    /// `None` unless the op is the softmax of a secret.
    pub fn of(module: &Module, op: &Op, constants: &[Option<Dense>]) -> Option<Self> {
        let &TensorOp::Softmax { axis, .. } = op.kind.tensor()? else { return None };
        let ty = Some(module.ty(op.operands[0])).filter(|ty| ty.is_secret())?;
        let mut is_kept = vec![true; ty.elements()];
        if let Some(mask) = op.operands.get(1).and_then(|mask| constants[mask.index()].as_ref()) {
            let read = broadcast_indices(module, op);
            is_kept.iter_mut().enumerate().for_each(|(at, is_kept)| *is_kept = mask.data()[read(1, at)] != 0.0);
        }
        let kept = groups(ty.shape(), &[axis]).map(|row| row.into_iter().filter(|&at| is_kept[at]).collect());
        Some(Self { shape: ty.shape().to_vec(), axis, kept: kept.collect(), is_kept })
    }

    pub fn is_masked(&self) -> bool {
        self.is_kept.contains(&false)
    }

    /// The most elements that count in a row, and at least one.
    pub fn longest(&self) -> usize {
        self.kept.iter().map(Vec::len).fold(1, usize::max)
    }

    pub fn row_of(&self, element: usize) -> usize {
        let inner: usize = self.shape[self.axis + 1..].iter().product();
        element / inner / self.shape[self.axis] * inner + element % inner
    }
}

impl Plan {
    /// One that is right in doubles, whatever the samples are.
    pub fn provisional(rows: &Rows) -> Self {
        Self { halvings: PROVISIONAL_HALVINGS, shifts: vec![0.0; rows.kept.len()], totals: None, limit: None }
    }
}

/// The plan of each site.
pub(super) fn plans(
    module: &Module,
    network: &Network,
    calibration: &Calibration<'_>,
    sites: &[Site<'_>],
) -> Result<Vec<Plan>> {
    let ends = |_, row: &[f64]| [f64::min, f64::max].map(|pick| row.iter().copied().reduce(pick).unwrap_or(0.0));
    let extremes = measure(network, calibration, sites, ends);
    let mut halvings = Vec::new();
    for (site, rows) in sites.iter().zip(extremes) {
        let span = rows.iter().map(|[bottom, top]| top.high - bottom.low).fold(0.0, f64::max);
        let tops: Vec<Range> = rows.iter().map(|[_, top]| *top).collect();
        let excess = calibration.widening * (widest(&tops) / MAX_TOP_SPAN).max(span / MAX_SPAN);
        let needed = excess.log2().ceil().max(0.0) as u32;
        if needed > MAX_HALVINGS {
            let error = Diagnostic::new(format!(
                "the scores of this softmax span {span:.1e} on the samples, which is too wide"
            ));
            return Err(module
                .error_at(&site.op.loc, error.help("scale them down, and give a mask as an input of zeros and ones")));
        }
        halvings.push(needed);
    }
    let logs = measure(network, calibration, sites, |site, row| [log_total(row, halvings[site])]);
    let plan = |(halvings, logs): (u32, Vec<[Range; 1]>)| {
        let logs = logs.into_flattened();
        let span = calibration.widening * widest(&logs);
        let reach = |share: f64| rounded((span / 2.0 + (share * span).max(LEAST_MARGIN)).exp(), f64::ceil);
        let shifts = logs.iter().map(|log| f64::from(((log.low + log.high) / 2.0) as f32)).collect();
        let totals = Range { low: reach(MARGINS.low).recip(), high: reach(MARGINS.high) };
        Plan { halvings, shifts, totals: Some(totals), limit: None }
    };
    Ok(halvings.into_iter().zip(logs).map(plan).collect())
}

fn widest(ranges: &[Range]) -> f64 {
    ranges.iter().map(|range| range.high - range.low).fold(0.0, f64::max)
}

/// The logarithm of the total of a row's exponentials, after some halvings.
fn log_total(row: &[f64], halvings: u32) -> f64 {
    let Some(top) = row.iter().copied().reduce(f64::max) else { return 0.0 };
    let factor = 0.5f64.powi(halvings as i32);
    factor * top + row.iter().map(|score| (factor * (score - top)).exp()).sum::<f64>().ln()
}

/// For each row of each site, the ranges over the samples of some statistics. Those are given the site's number, and
/// the row's kept scores.
fn measure<const N: usize>(
    network: &Network,
    calibration: &Calibration<'_>,
    sites: &[Site<'_>],
    statistics: impl Fn(usize, &[f64]) -> [f64; N] + Sync,
) -> Vec<Vec<[Range; N]>> {
    let mut readers: FxHashMap<Value, Vec<usize>> = FxHashMap::default();
    for (at, Site { operands, .. }) in sites.iter().enumerate() {
        readers.entry(operands.mask.unwrap_or(operands.scores)).or_default().push(at);
    }
    let masked = sites.iter().filter(|site| site.operands.mask.is_some());
    let masked: FxHashSet<Value> = masked.map(|site| site.operands.scores).collect();
    let start = || Vec::from_iter(sites.iter().map(|site| vec![[EMPTY; N]; site.rows.kept.len()]));
    let parts = network.share(&calibration.samples, start, |ranges, run, _, chunk| {
        let mut row = Vec::new();
        // The scores that wait for their mask.
        let mut waiting = FxHashMap::default();
        run.forward(chunk, |value, tensor| {
            if masked.contains(&value) {
                waiting.insert(value, tensor.to_vec());
            }
            for &site in readers.get(&value).into_iter().flatten() {
                let Operands { scores, mask } = sites[site].operands;
                let scores = if mask.is_some() { &waiting[&scores][..] } else { tensor };
                for (ranges, kept) in ranges[site].iter_mut().zip(&sites[site].rows.kept) {
                    for lane in 0..chunk.len() {
                        let is_seen = |at: &&usize| mask.is_none() || tensor[**at].0[lane] > 0.5;
                        row.clear();
                        row.extend(kept.iter().filter(is_seen).map(|&at| scores[at].0[lane]));
                        for (range, seen) in ranges.iter_mut().zip(statistics(site, &row)) {
                            *range = range.join(Range { low: seen, high: seen });
                        }
                    }
                }
            }
        });
    });
    let mut all = start();
    for part in parts {
        all.iter_mut()
            .flatten()
            .flatten()
            .zip(part.into_iter().flatten().flatten())
            .for_each(|(all, part)| *all = all.join(part));
    }
    all
}
