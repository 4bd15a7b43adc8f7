//! What a pass is, and all that it may read beside its module.

use std::sync::{Arc, Mutex};

use chet_dialects::Chet;
use chet_ir::PassContext;

use crate::model::cost::CostModel;
use crate::options::Options;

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
    notices: Arc<Mutex<Vec<String>>>,
}

impl Context {
    /// A context with no notices yet.
    pub fn new(options: Options, samples: Samples) -> Self {
        Self { options, samples: Arc::new(samples), ..Self::default() }
    }

    /// The bits of security.
    pub(crate) fn security(&self) -> usize {
        self.options.security.unwrap_or(DEFAULT_SECURITY)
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

impl PassContext for Context {
    fn set_option(&mut self, name: &str, value: &str) -> Result<(), String> {
        self.options.set(name, value)
    }
}
