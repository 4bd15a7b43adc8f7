//! What a pass is, and all that it may read beside its module.

use std::sync::{Arc, Mutex};

use chet_dialects::{Chet, Module, RingPlan};
use chet_ir::{PassContext, bail};
use chet_runtime::Progress;

use crate::model::bootstrap;
use crate::model::cost::CostModel;
use crate::model::depth::Depths;
use crate::model::likely::LikelyParams;
use crate::options::{Batch, Bootstrapping, Options};

/// The bits of security, unless the user asks for more.
pub(crate) const DEFAULT_SECURITY: usize = 128;

/// A pass's declaration.
pub type Pass = chet_ir::Pass<Chet, Context>;
/// A checked pipeline.
pub type PassManager<'a> = chet_ir::PassManager<'a, Chet, Context>;

/// Sample inputs: for each sample, one row-major tensor for each of the module's inputs.
pub type Samples = Vec<Vec<Vec<f64>>>;

/// All that a pass may read beside its module, and the place for what it tells the user.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// The options.
    pub options: Options,
    /// The calibration samples, if there are any.
    pub samples: Arc<Samples>,
    /// The rates by which layouts and parameters are priced.
    pub cost_model: CostModel,
    /// Can cancel the compilation.
    pub progress: Progress,
    notices: Arc<Mutex<Vec<String>>>,
}

impl Context {
    /// A context with no notices yet.
    pub fn new(options: Options, samples: Samples) -> Self {
        Self { options, samples: Arc::new(samples), ..Self::default() }
    }

    /// The same context for a trial, whose notices nobody hears.
    pub(crate) fn quiet(&self) -> Self {
        Self { notices: Arc::default(), ..self.clone() }
    }

    /// The bits of security.
    pub(crate) fn security(&self) -> usize {
        self.options.security.unwrap_or(DEFAULT_SECURITY)
    }

    /// The most samples that an evaluation of a module may come to hold.
    pub(crate) fn most_batch(&self, module: &Module) -> usize {
        self.options.batch.map_or(module.header.lanes(), |batch| batch.most())
    }

    /// Whether a circuit may be deeper than one modulus.
    pub(crate) fn may_bootstrap(&self) -> bool {
        self.options.bootstrap == Bootstrapping::Auto && bootstrap::is_offered(self.security())
    }

    /// The least ring with so many slots for a circuit that is sure to get bootstraps, if this one is.
    pub(crate) fn deep_ring(&self, depths: &Depths, slots: usize) -> Option<usize> {
        let is_deep = self.may_bootstrap() && !depths.fits(1.0, self.security(), bootstrap::USUAL_LOG_N);
        is_deep.then(|| bootstrap::LEAST_LOG_N.max(slots.ilog2() as usize))
    }

    /// Enough of the parameters to price the layers of a circuit of these depths in a ring.
    pub(crate) fn likely_params(&self, depths: &Depths, ring: RingPlan) -> LikelyParams {
        match ring.bootstraps {
            true => LikelyParams::deep(ring.log_n, self.cost_model),
            false => LikelyParams::new(depths, ring.log_n, self.security(), self.cost_model),
        }
    }

    /// Fails if a circuit may not be cut, and is so far past every limit that going on would be time lost.
    pub(crate) fn check_depth(&self, module: &Module, depths: &Depths) -> chet_ir::Result<()> {
        if self.may_bootstrap() {
            return Ok(());
        }
        depths.check(module, self.security()).map_err(|error| error.help(self.depth_advice()))
    }

    /// The way out for a circuit that is too deep.
    pub(crate) fn depth_advice(&self) -> &'static str {
        match (self.options.bootstrap, bootstrap::is_offered(self.security())) {
            (Bootstrapping::Never, true) => "leave out --bootstrap never, or allow a larger --max-error",
            (_, false) => "allow a larger --max-error, or take --security 128: only that level has bootstrapping",
            (_, true) => {
                "allow a larger --max-error; --place-bootstraps cuts a circuit, at values with a noted `range`"
            }
        }
    }

    /// Tells the user something that is not an error.
    pub(crate) fn notice(&self, text: String) {
        self.notices.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).push(text);
    }

    /// The notices since the last call.
    pub fn take_notices(&self) -> Vec<String> {
        std::mem::take(&mut self.notices.lock().unwrap_or_else(|poisoned| poisoned.into_inner()))
    }
}

impl PassContext<Chet> for Context {
    fn set_option(&mut self, name: &str, value: &str) -> Result<(), String> {
        self.options.set(name, value)
    }

    /// A kept client fixes the batch, the slots, the layout policy and the security, and may rule bootstraps out.
    fn for_module(&self, module: &Module) -> chet_ir::Result<Self> {
        let mut context = self.clone();
        let Some(client) = &module.header.plan.client else { return Ok(context) };
        let options = &mut context.options;
        let security = client.params.security;
        let conflicts = [
            ("--batch", matches!(options.batch, Some(Batch::Of(asked)) if asked != client.batch), client.batch),
            ("--slots", options.slots.is_some_and(|asked| asked != client.slots), client.slots),
            ("--security", options.security.is_some_and(|asked| asked > security), security),
        ];
        if let Some((flag, _, own)) = conflicts.into_iter().find(|(_, differs, _)| *differs) {
            bail!("it was made with {flag} {own}"; help: "leave {flag} out");
        }
        options.batch = Some(Batch::Of(client.batch));
        options.slots = Some(client.slots);
        options.security = Some(security);
        options.flood = options.flood.max(client.flooding);
        options
            .set("layout", client.layout.as_deref().unwrap_or("auto"))
            .map_err(|why| format!("its `layout`: {why}"))?;
        if client.params.bootstrap.is_none() {
            options.bootstrap = Bootstrapping::Never;
        }
        Ok(context)
    }

    fn proceed(&self) -> chet_ir::Result<()> {
        self.progress.proceed()
    }
}
