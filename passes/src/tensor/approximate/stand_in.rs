//! Computes a recipe for calibration's network.

use std::sync::Arc;

use chet_dialects::Range;

use super::recipe::Recipe;
use super::target::Target;
use crate::calibrate::lanes::{LANES, Lanes};
use crate::calibrate::network::StandIn;

/// A slope is taken over this share of the operand or of the domain's width, whichever is less, plus the second share
/// of the width.
const SLOPE_STEP: f64 = 1e-7;
const LEAST_SLOPE_STEP: f64 = 1e-10;
/// A table has this many cells for each degree. At a kink, it is then off by under a hundredth of the series' own error.
const CELLS_PER_DEGREE: usize = 16;
/// A table pays for a layer of this many elements.
const LEAST_TABULATED: usize = 2048;

/// What computes a recipe most quickly.
pub(super) fn stand_in(target: &Target, recipe: &Arc<Recipe>) -> Arc<dyn StandIn> {
    let direct = Direct { recipe: recipe.clone(), width: target.domain.high - target.domain.low };
    let is_coarse = recipe.ops.len() == 1 && !target.kinks().is_empty();
    if is_coarse && target.elements >= LEAST_TABULATED {
        return Arc::new(Table::new(direct, target.domain));
    }
    Arc::new(direct)
}

struct Direct {
    recipe: Arc<Recipe>,
    width: f64,
}

impl StandIn for Direct {
    fn value(&self, x: Lanes) -> Lanes {
        self.recipe.at(x)
    }

    fn slope(&self, x: Lanes) -> Lanes {
        let step = Lanes(x.0.map(|x| SLOPE_STEP * x.abs().min(self.width) + LEAST_SLOPE_STEP * self.width));
        (self.value(x + step) - self.value(x - step)).zip(step, |rise, step| rise / (2.0 * step))
    }
}

/// A series' values at evenly spaced points of its domain, joined by straight lines.
struct Table {
    values: Vec<f64>,
    low: f64,
    /// The cells in a unit of width.
    stretch: f64,
    outside: Direct,
}

impl Table {
    fn new(direct: Direct, Range { low, high }: Range) -> Self {
        let cells = CELLS_PER_DEGREE * direct.recipe.swings();
        let stretch = cells as f64 / (high - low);
        let points = |first: usize| Lanes(std::array::from_fn(|lane| low + (first + lane) as f64 / stretch));
        let values =
            (0..=cells).step_by(LANES).flat_map(|first| direct.value(points(first)).0).take(cells + 1).collect();
        Self { values, low, stretch, outside: direct }
    }

    /// `read` is given the value at the start of each lane's cell, the rise over it, and how far in the lane lies.
    fn look_up(&self, x: Lanes, read: impl Fn(f64, f64, f64) -> f64) -> Option<Lanes> {
        let mut found = Lanes::default();
        for lane in 0..LANES {
            let place = (x.0[lane] - self.low) * self.stretch;
            if !(0.0..(self.values.len() - 1) as f64).contains(&place) {
                return None;
            }
            let cell = place as u32;
            let start = self.values[cell as usize];
            found.0[lane] = read(start, self.values[cell as usize + 1] - start, place - f64::from(cell));
        }
        Some(found)
    }
}

impl StandIn for Table {
    fn value(&self, x: Lanes) -> Lanes {
        self.look_up(x, |start, rise, within| start + rise * within).unwrap_or_else(|| self.outside.value(x))
    }

    fn slope(&self, x: Lanes) -> Lanes {
        self.look_up(x, |_, rise, _| rise * self.stretch).unwrap_or_else(|| self.outside.slope(x))
    }
}
