//! The figures that describe a compiled program.

use std::fmt;

use chet_backend_heaan::{BootstrapPlan, Security};
use chet_dialects::Module;
use chet_dialects::hisa::KeyTable;
use chet_runtime::{Sizes, bootstrap_plan, literal};
use serde_json::{Map, Value, json};

use crate::inspect::Bytes;

/// The parameters of a compiled program, and the sizes of what its client and server exchange.
///
/// The sizes are `None` for a power-of-two modulus, which only the simulating backends follow.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// The base-2 logarithm of the ring's dimension.
    pub log_n: u32,
    /// The bits of the whole modulus, special primes included.
    pub log_qp: f64,
    /// The bits of security.
    pub security: u32,
    /// The highest level: how many primes can be rescaled away.
    pub levels: usize,
    /// The slots of a ciphertext for one sample.
    pub slots: usize,
    /// The samples in one evaluation.
    pub batch: usize,
    /// The layout policy, or `manual` for a program that came with its layouts.
    pub layout: String,
    /// The number of rotation keys.
    pub rotation_keys: usize,
    /// The bytes of all evaluation keys.
    pub key_bytes: Option<u64>,
    /// The bytes of one request, encrypted under the secret key.
    pub request_bytes: Option<u64>,
    /// The bytes of one response.
    pub response_bytes: Option<u64>,
    /// The bootstraps in one evaluation. A client file does not tell, and has none.
    pub bootstraps: usize,
    /// A bound on the chance that any of them fails.
    pub failure_chance: f64,
    /// The bits that a bootstrap keeps, as the deviation of its error under the largest value that it takes.
    bootstrap_bits: Option<f64>,
    max_log_qp: u32,
    /// If the bootstraps work in a larger ring, under a secret of its own: the logarithm of its dimension...
    bootstrap_log_n: Option<u32>,
    /// ...and the bits of the whole modulus there.
    bootstrap_log_qp: Option<f64>,
}

impl Summary {
    pub(crate) fn of(module: &Module) -> Option<Self> {
        let (header, params) = (&module.header, module.header.params.as_ref()?);
        let (sizes, literal) = (Sizes::of(module).ok(), literal(params));
        let bootstraps = module.ops.iter().filter(|op| op.kind.is_bootstrap()).count();
        let plan = bootstrap_plan(params).ok().flatten();
        let enlarged = plan.as_ref().filter(|plan| plan.literal().ring_doublings > 0);
        let deviation = |plan: &BootstrapPlan| {
            plan.literal().periods.iter().map(|&period| plan.error(period).deviation).fold(0.0, f64::max)
        };
        Some(Self {
            bootstraps,
            failure_chance: plan.as_ref().map_or(0.0, |plan| bootstraps as f64 * plan.failure()),
            bootstrap_bits: plan.as_ref().map(|plan| -deviation(plan).log2()),
            bootstrap_log_n: enlarged.map(|plan| literal.log_n + plan.literal().ring_doublings),
            bootstrap_log_qp: enlarged.map(BootstrapPlan::log_qp),
            log_n: literal.log_n,
            log_qp: params.log_qp(),
            security: params.security as u32,
            levels: params.top_level(),
            slots: header.slots?,
            batch: header.batch.unwrap_or(1),
            layout: header.layout.clone().unwrap_or_else(|| "manual".into()),
            rotation_keys: KeyTable::of(module).rotation_count(),
            key_bytes: sizes.map(|sizes| sizes.eval_keys),
            request_bytes: sizes.map(|sizes| sizes.request),
            response_bytes: sizes.map(|sizes| sizes.response),
            max_log_qp: literal.security.max_log_qp(literal.log_n).unwrap_or(0),
        })
    }

    /// The fields of a `--report`.
    pub(crate) fn fields(&self) -> Map<String, Value> {
        macro_rules! fields {
            ($($field:ident),+) => { Map::from_iter([$((stringify!($field).into(), json!(self.$field))),+]) };
        }
        fields!(
            log_n,
            log_qp,
            security,
            levels,
            slots,
            batch,
            layout,
            rotation_keys,
            key_bytes,
            request_bytes,
            response_bytes,
            bootstraps,
            bootstrap_log_n,
            bootstrap_log_qp,
            failure_chance
        )
    }

    /// A heading and a sentence for each group of figures.
    pub(crate) fn lines(&self) -> Vec<(&'static str, String)> {
        let Self { log_n, log_qp, security, levels, slots, batch, layout, rotation_keys, max_log_qp, .. } = self;
        let batch = if *batch > 1 { format!(" for each of {batch} samples") } else { String::new() };
        let size = self.key_bytes.map(|bytes| format!(", {} in all", Bytes(bytes))).unwrap_or_default();
        let mut lines = vec![
            ("parameters", format!("N = 2^{log_n}, {levels} levels, {slots} slots{batch}, layout {layout}")),
            ("security", format!("{security}-bit: the modulus has {log_qp:.1} bits, of {max_log_qp} allowed")),
            ("keys", format!("{rotation_keys} for rotations{size}")),
        ];
        if let Some(bits) = self.bootstrap_bits.filter(|_| self.bootstraps > 0) {
            let chance = self.failure_chance.log2().ceil();
            let failure = format!("an evaluation fails with chance under 2^{chance}");
            lines
                .push(("bootstraps", format!("{}, with {bits:.1} bits above their noise; {failure}", self.bootstraps)));
        }
        if let Some((log_n, log_qp)) = self.bootstrap_log_n.zip(self.bootstrap_log_qp) {
            let allowed = Security::from_bits(*security).and_then(|level| level.max_log_qp(log_n)).unwrap_or(0);
            lines
                .push(("their ring", format!("N = 2^{log_n}: the modulus has {log_qp:.1} bits, of {allowed} allowed")));
        }
        let traffic = self.request_bytes.zip(self.response_bytes);
        lines.extend(traffic.map(|(up, down)| ("traffic", format!("request {}, response {}", Bytes(up), Bytes(down)))));
        lines
    }
}

/// A few lines for people to read.
impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lines().iter().try_for_each(|(heading, text)| writeln!(f, "{heading:12}{}", text.escape_debug()))
    }
}
