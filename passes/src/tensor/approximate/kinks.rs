//! Where the functions are not smooth.

use chet_dialects::tensor::Function;

/// At `at`, a function gains the terms `slope * y + curve * y²`, where y is the distance past that point.
#[derive(Clone, Copy)]
pub(super) struct Kink {
    pub at: f64,
    pub slope: f64,
    pub curve: f64,
}

impl Kink {
    /// What it adds to the function.
    pub fn ramp(self, x: f64) -> f64 {
        let past = (x - self.at).max(0.0);
        (self.slope + self.curve * past) * past
    }
}

/// Every point at which the slope jumps. Less their ramps, all but the exponential units are polynomials.
pub(super) fn kinks(function: Function, alpha: f64, beta: f64) -> Vec<Kink> {
    let straight = |at: f64, slope: f64| Kink { at, slope, curve: 0.0 };
    let mut kinks = match function {
        Function::Relu => vec![straight(0.0, 1.0)],
        Function::LeakyRelu | Function::Elu => vec![straight(0.0, 1.0 - alpha)],
        Function::Selu => vec![straight(0.0, beta * (1.0 - alpha))],
        Function::Abs => vec![straight(0.0, 2.0)],
        Function::Clip if alpha < beta => vec![straight(alpha, 1.0), straight(beta, -1.0)],
        Function::HardSigmoid => {
            vec![straight(-beta / alpha, alpha.abs()), straight((1.0 - beta) / alpha, -alpha.abs())]
        }
        Function::HardSwish => {
            vec![Kink { at: -3.0, slope: -0.5, curve: 1.0 / 6.0 }, Kink { at: 3.0, slope: -0.5, curve: -1.0 / 6.0 }]
        }
        _ => Vec::new(),
    };
    kinks.retain(|kink| kink.slope != 0.0);
    kinks
}
