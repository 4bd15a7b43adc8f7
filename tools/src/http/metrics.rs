//! What a server counts, in Prometheus's text format. No label holds a client's text.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// The upper bounds of the histogram, in seconds: from a linear model to a deep one that bootstraps.
const BUCKETS: [f64; 11] = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0];

/// What the server has in hand now.
#[derive(Default)]
pub(super) struct Load {
    pub requests: usize,
    pub evaluations: usize,
    pub key_sets: usize,
}

#[derive(Default)]
struct Counts {
    /// By route and status.
    requests: BTreeMap<(&'static str, u16), u64>,
    uploads: u64,
    evaluations: u64,
    evaluation_seconds: f64,
    /// For each of [`BUCKETS`], the evaluations that took no longer.
    within: [u64; BUCKETS.len()],
}

#[derive(Default)]
pub(super) struct Metrics(Mutex<Counts>);

/// One metric's lines. Each sample is what follows the name.
fn family(name: &str, kind: &str, help: &str, samples: impl IntoIterator<Item = String>) -> String {
    let samples: String = samples.into_iter().map(|sample| format!("{name}{sample}\n")).collect();
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{samples}")
}

impl Metrics {
    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count_request(&self, route: &'static str, status: u16) {
        *self.counts().requests.entry((route, status)).or_default() += 1;
    }

    pub fn count_upload(&self) {
        self.counts().uploads += 1;
    }

    pub fn count_evaluation(&self, seconds: f64) {
        let mut counts = self.counts();
        counts.evaluations += 1;
        counts.evaluation_seconds += seconds;
        counts.within.iter_mut().zip(BUCKETS).for_each(|(count, bound)| *count += u64::from(seconds <= bound));
    }

    pub fn render(&self, ready: bool, load: &Load) -> String {
        let Counts { requests, uploads, evaluations, evaluation_seconds, within } = &*self.counts();
        let gauge = |name, help, value: usize| family(name, "gauge", help, [format!(" {value}")]);
        let requests = requests
            .iter()
            .map(|((route, status), count)| format!("{{route=\"{route}\",status=\"{status}\"}} {count}"));
        let buckets = BUCKETS.iter().zip(within).map(|(bound, count)| format!("_bucket{{le=\"{bound}\"}} {count}"));
        let histogram = buckets.chain([
            format!("_bucket{{le=\"+Inf\"}} {evaluations}"),
            format!("_sum {evaluation_seconds}"),
            format!("_count {evaluations}"),
        ]);
        [
            gauge("chet_ready", "1 once the program is loaded, until the server is stopping.", ready.into()),
            gauge("chet_requests_in_hand", "Requests that are being read, wait or are evaluated.", load.requests),
            gauge("chet_evaluations_running", "Requests that are being evaluated.", load.evaluations),
            gauge("chet_key_sets", "Sets of evaluation keys in the cache.", load.key_sets),
            family("chet_key_uploads_total", "counter", "Sets of evaluation keys received.", [format!(" {uploads}")]),
            family("chet_requests_total", "counter", "Requests. Status 499 means that the client left.", requests),
            family("chet_evaluation_seconds", "histogram", "The time of each evaluation.", histogram),
        ]
        .concat()
    }
}
