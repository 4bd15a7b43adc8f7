//! How the transform between coefficients and slots is cut into factors, and which rotations each one takes.
//!
//! A factor mixes the slots whose indices differ only in a run of bits. Neighbouring runs share one bit: the one that
//! says whether a slot holds a real or an imaginary part (see `matrix`).
//!
//! Diagonal `d` multiplies the operand rotated by `d` strides, with `d = baby + babies (link + links giant)`. Babies
//! share a decomposition. Each link is the one before it, rotated once more, and giants are summed by Horner's rule.
//! So a factor of any size takes `babies + 1` keys. Its offsets start from zero, which leaves the result rotated.

/// One sparse factor, for one period.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Factor {
    pub period: usize,
    /// The distance between the slots that it mixes.
    pub stride: usize,
    /// How many slots it mixes with each other.
    pub block: usize,
    pub babies: usize,
    pub links: usize,
}

impl Factor {
    /// The `count` factors of the `longest` period, from the lowest bits up. Each needs at least two bits.
    pub fn cut(longest: usize, count: usize, baby_steps: usize) -> Vec<Self> {
        // The top factor wraps around, which halves its diagonals, so it takes one bit more than its share.
        let shared = longest.ilog2() as usize + count - 2;
        let mut stride = 1;
        let mut factors = Vec::new();
        for index in 0..count {
            let bits = (shared + index) / count + usize::from(index + 1 == count);
            let mut factor = Self { period: longest, stride, block: 1 << bits, babies: 1, links: 1 };
            let diagonals = factor.diagonals().next_power_of_two();
            factor.babies = baby_steps.min(diagonals);
            factor.links = 1 << ((diagonals / factor.babies).ilog2() / 2);
            factors.push(factor);
            stride <<= bits - 1;
        }
        factors
    }

    /// The same factor for a shorter period, which uses the same keys. Only the top factor shrinks.
    pub fn for_period(self, period: usize) -> Self {
        Self { period, block: self.block.min(period / self.stride), ..self }
    }

    /// The shortest period that [`Self::for_period`] takes, if this is the top factor.
    pub fn shortest_period(self) -> usize {
        // With only one bit, the factor below would reach the top bit too.
        4 * self.stride
    }

    pub fn wraps(self) -> bool {
        self.stride * self.block == self.period
    }

    pub fn diagonals(self) -> usize {
        if self.wraps() { self.block } else { 2 * self.block - 1 }
    }

    /// How far its result is rotated to the left.
    pub fn shift(self) -> usize {
        if self.wraps() { 0 } else { (self.block - 1) * self.stride }
    }

    /// The diagonals of one giant step.
    pub fn span(self) -> usize {
        self.babies * self.links
    }

    pub fn babies_used(self) -> usize {
        self.babies.min(self.diagonals())
    }

    pub fn links_used(self) -> usize {
        self.links.min(self.diagonals().div_ceil(self.babies))
    }

    pub fn giants(self) -> usize {
        self.diagonals().div_ceil(self.span())
    }

    /// The left rotations that need a key, perhaps with repeats.
    pub fn steps(self) -> impl Iterator<Item = usize> {
        let strides = (1..=self.babies).chain([self.span()]);
        strides.filter(move |&strides| strides < self.diagonals()).map(move |strides| strides * self.stride)
    }
}
