//! Inputs that hold token numbers or categories.
//!
//! The server cannot look up a row by an encrypted index, but it can multiply a table by a vector that is one at the
//! index and zero elsewhere. The client makes those vectors, for which it needs only the number of rows.

use chet_ir::{Result, ensure, limits, record};

use crate::digits::Digits;

record! {
    /// The values that some elements of an input can have. Each element becomes one indicator for each value.
    #[derive(Default)]
    pub struct Categories {
        /// The elements, by their row-major positions. Default: all.
        elements: Vec<usize> = Vec::new(),
        /// How many values there are.
        count: usize,
        /// The values. Default: the whole numbers from `first`.
        values: Vec<f64> = Vec::new(),
        /// The first value, if they are not listed.
        first: i64 = 0,
        /// A value up to `count` below `first` counts from the end, as an index does in ONNX.
        wraps: bool = false,
        /// Any other value sets no indicator, and is not refused.
        ignores_others: bool = false,
    }
}

record! {
    /// How the client turns what the user gives into an argument: the indicators of each group, and then `numbers`.
    #[derive(Default)]
    pub struct OneHot {
        /// The shape in which the user gives the input.
        shape: Vec<usize>,
        /// The elements that stand for categories.
        groups: Vec<Categories>,
        /// The elements that are compared with constants.
        digits: Option<Digits> = None,
        /// The elements that are encrypted as they are.
        numbers: Vec<usize> = Vec::new(),
        /// For an input of text: the words that the values 0, 1, 2 and so on stand for.
        words: Vec<String> = Vec::new(),
    }
}

impl Categories {
    /// The value of an indicator.
    pub fn value(&self, indicator: usize) -> f64 {
        self.values.get(indicator).copied().unwrap_or(self.first as f64 + indicator as f64)
    }

    /// The indicator that a value sets.
    fn indicator(&self, value: f64) -> Option<usize> {
        if !self.values.is_empty() {
            // Models store categories as float32, and a file may give more digits.
            let exact = self.values.iter().position(|&own| own == value);
            return exact
                .or_else(|| self.values.iter().position(|&own| own.fract() != 0.0 && own as f32 == value as f32));
        }
        let count = self.count as f64;
        let index = value - self.first as f64;
        let index = if self.wraps && index < 0.0 { index + count } else { index };
        (index.fract() == 0.0 && (0.0..count).contains(&index)).then_some(index as usize)
    }
}

/// A value that is none of its element's categories.
#[derive(Clone, Copy, Debug)]
pub struct Stranger<'a> {
    /// Its row-major position in the input.
    pub element: usize,
    /// What it could have been.
    pub categories: &'a Categories,
}

impl OneHot {
    /// The elements of one of the groups.
    fn elements(&self, group: &Categories) -> Vec<usize> {
        if group.elements.is_empty() { (0..self.shape.iter().product()).collect() } else { group.elements.clone() }
    }

    /// How many of the argument's elements, from the first, are indicators.
    pub fn indicators(&self) -> usize {
        let all: usize = self.shape.iter().product();
        let size =
            |group: &Categories| if group.elements.is_empty() { all } else { group.elements.len() } * group.count;
        self.groups.iter().map(size).fold(self.digits.as_ref().map_or(0, Digits::size), usize::saturating_add)
    }

    /// The first value of an input that is none of its categories, if there is one.
    pub fn stranger(&self, input: &[f64]) -> Option<Stranger<'_>> {
        self.groups.iter().find_map(|categories| {
            let is_known =
                |value: f64| categories.indicator(value).is_some() || (categories.ignores_others && value.is_finite());
            let element = self.elements(categories).into_iter().find(|&element| !is_known(input[element]))?;
            Some(Stranger { element, categories })
        })
    }

    /// The argument for an input of `shape`. A stranger sets no indicator.
    pub fn encode(&self, input: &[f64]) -> Vec<f64> {
        let mut encoded = Vec::with_capacity(self.indicators() + self.numbers.len());
        for categories in &self.groups {
            for element in self.elements(categories) {
                let set = categories.indicator(input[element]);
                encoded.extend((0..categories.count).map(|indicator| f64::from(Some(indicator) == set)));
            }
        }
        self.digits.iter().for_each(|digits| digits.encode(input, &mut encoded));
        encoded.extend(self.numbers.iter().map(|&element| input[element]));
        encoded
    }

    /// Checks the encoding against the number of elements of its argument. The other methods rely on it.
    pub(crate) fn verify(&self, encoded: usize) -> Result<()> {
        let given = limits::element_count(&self.shape)?;
        let mut read = self.groups.iter().flat_map(|group| &group.elements).chain(&self.numbers);
        ensure!(read.all(|&element| element < given), "`one_hot` names an element past the {given} of its `shape`");
        for group in &self.groups {
            let is_listed = group.values.is_empty() || group.values.len() == group.count;
            ensure!(group.count > 0 && is_listed, "`count` must be above zero, and as many as the `values`");
        }
        self.digits.iter().try_for_each(|digits| digits.verify(given))?;
        let size = self.indicators().saturating_add(self.numbers.len());
        ensure!(size == encoded, "`one_hot` gives {size} values, but the argument has {encoded}");
        Ok(())
    }
}
