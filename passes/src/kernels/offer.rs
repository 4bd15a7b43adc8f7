//! What a kernel is asked about, and what it offers.

use std::sync::{Arc, OnceLock};

use chet_dialects::ctensor::{Layout, Schedule};

use crate::linear::{Excerpt, Groups, Matrix};
use crate::model::cost::Prices;

/// A linear layer that kernels are asked to price.
pub(crate) struct Inquiry {
    pub matrix: Matrix,
    pub prices: Prices,
    pub slots: usize,
    excerpt: OnceLock<Excerpt>,
    groups: OnceLock<Option<Groups>>,
}

impl Inquiry {
    pub fn new(matrix: Matrix, prices: Prices, slots: usize) -> Self {
        Self { matrix, prices, slots, excerpt: OnceLock::new(), groups: OnceLock::new() }
    }

    pub fn excerpt(&self) -> &Excerpt {
        self.excerpt.get_or_init(|| Excerpt::new(&self.matrix))
    }

    pub fn groups(&self) -> Option<&Groups> {
        self.groups.get_or_init(|| Groups::of(&self.matrix)).as_ref()
    }
}

/// What is decided for one computed value.
#[derive(Clone, Debug)]
pub(crate) struct Choice {
    pub layout: Arc<Layout>,
    pub schedule: Schedule,
    /// The products with weights, one after another, that its kernel takes.
    pub products: usize,
}

impl Choice {
    /// For an argument, or an op that needs no schedule.
    pub fn plain(layout: impl Into<Arc<Layout>>) -> Self {
        Self { layout: layout.into(), schedule: Schedule::default(), products: 0 }
    }

    /// This choice, at a predicted time.
    pub(super) fn taking(self, seconds: f64) -> Offer {
        Offer { choice: self, seconds, summed_to: None }
    }
}

/// A choice and its predicted seconds.
#[derive(Clone)]
pub(crate) struct Offer {
    pub choice: Choice,
    pub seconds: f64,
    /// The ciphertexts that the inputs are added down to before any key switch, if they are.
    pub summed_to: Option<usize>,
}
