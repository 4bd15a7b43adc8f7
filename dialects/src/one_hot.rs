//! Inputs that the client encodes: token numbers, categories, missing values, and columns that nothing reads.
//!
//! The server cannot look up a row by an encrypted index, but it can multiply a table by a vector that is one at the
//! index and zero elsewhere. The client makes those vectors, for which it needs only the number of rows. Nor can the
//! server tell that a value is missing, so the client sends a flag, which the server multiplies by what it fills in.

use chet_ir::{Result, ensure, limits, record};

use crate::digits::Digits;

/// What a reader of data gives for a cell that holds something, but no number. It is a NaN, so that its sample can be
/// refused alone, but not the NaN that stands for a missing value.
pub const UNREADABLE: f64 = f64::from_bits(0x7ff8_0000_0bad_ce11);

/// How exporters spell a missing value among categories of text: as Python's `str` does. The first that is listed counts.
pub const MISSING_WORDS: [&str; 5] = ["nan", "None", "<NA>", "NaT", ""];

/// Whether a value of an input is missing.
pub fn is_missing(value: f64) -> bool {
    value.is_nan() && value.to_bits() != UNREADABLE.to_bits()
}

/// Whether a value is a fraction that a model has stored as float32. A file may give more digits.
fn rounds_to(value: f64, stored: f64) -> bool {
    stored.fract() != 0.0 && stored as f32 == value as f32
}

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
        /// A value loses its fraction first, as in a cast to an integer.
        truncates: bool = false,
        /// One more indicator follows those of the values. A missing value sets it.
        missing: bool = false,
    }
}

record! {
    /// An element that may be missing. It gets a flag, which is one if it is.
    #[derive(Default)]
    pub struct Optional {
        /// Its row-major position.
        element: usize,
        /// The value that marks it as missing. Default: NaN.
        marker: Option<f64> = None,
        /// What `numbers` then holds for it. This is not what the model fills in.
        stand_in: f64 = 0.0,
    }
}

record! {
    /// How the client turns what the user gives into an argument: the indicators of each group, the `digits`, the
    /// flags of `optional`, and then `numbers`. An element that is in none of them is neither checked nor encrypted.
    #[derive(Default)]
    pub struct OneHot {
        /// The shape in which the user gives the input.
        shape: Vec<usize>,
        /// The elements that stand for categories.
        groups: Vec<Categories>,
        /// The elements that are compared with constants.
        digits: Option<Digits> = None,
        /// The elements that may be missing, in rising order.
        optional: Vec<Optional> = Vec::new(),
        /// The elements that are encrypted as they are.
        numbers: Vec<usize> = Vec::new(),
        /// For an input of text: the words that the values 0, 1, 2 and so on stand for.
        words: Vec<String> = Vec::new(),
        /// The model reads no element, and the argument is a single zero.
        unread: bool = false,
    }
}

impl Categories {
    /// The indicators of each element.
    pub fn width(&self) -> usize {
        self.count.saturating_add(self.missing.into())
    }

    /// The value of an indicator.
    pub fn value(&self, indicator: usize) -> f64 {
        self.values.get(indicator).copied().unwrap_or(self.first as f64 + indicator as f64)
    }

    /// The indicator that a value sets.
    fn indicator(&self, value: f64) -> Option<usize> {
        if is_missing(value) {
            return self.missing.then_some(self.count);
        }
        let value = if self.truncates { value.trunc() } else { value };
        if !self.values.is_empty() {
            let exact = self.values.iter().position(|&own| own == value);
            return exact.or_else(|| self.values.iter().position(|&own| rounds_to(value, own)));
        }
        let count = self.count as f64;
        let index = value - self.first as f64;
        let index = if self.wraps && index < 0.0 { index + count } else { index };
        (index.fract() == 0.0 && (0.0..count).contains(&index)).then_some(index as usize)
    }
}

impl Optional {
    /// Whether this value sets the flag.
    pub fn is_flagged(&self, value: f64) -> bool {
        self.marker.map_or(is_missing(value), |marker| value == marker || rounds_to(value, marker))
    }
}

/// What a program asks of an element of an input, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Nothing: it may hold anything.
    Unread,
    /// It is only compared, so it may be missing or infinite, unless the `digits` refuse that.
    Compared,
    /// It may be missing.
    Optional,
    /// It must be given.
    Required,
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
    pub fn elements(&self, group: &Categories) -> Vec<usize> {
        if group.elements.is_empty() { (0..self.shape.iter().product()).collect() } else { group.elements.clone() }
    }

    /// How many of the argument's elements belong to one of the groups.
    pub fn group_size(&self, group: &Categories) -> usize {
        let elements = if group.elements.is_empty() { self.shape.iter().product() } else { group.elements.len() };
        elements.saturating_mul(group.width())
    }

    /// How many of the argument's elements, from the first, are indicators and flags, and so are zero or one.
    pub fn indicators(&self) -> usize {
        let groups = self.groups.iter().map(|group| self.group_size(group));
        groups.chain(self.digits.as_ref().map(Digits::size)).fold(self.optional.len(), usize::saturating_add)
    }

    /// How many of the argument's elements come before the `digits`.
    pub fn digits_start(&self) -> usize {
        self.groups.iter().map(|group| self.group_size(group)).fold(0, usize::saturating_add)
    }

    /// The elements of the argument.
    pub fn size(&self) -> usize {
        self.indicators().saturating_add(self.numbers.len()).saturating_add(self.unread.into())
    }

    /// The shape of the argument. Where all elements are alike it keeps their axes, which layouts can use.
    pub fn argument_shape(&self) -> Vec<usize> {
        match &self.groups[..] {
            [only] if only.elements.is_empty() && self.group_size(only) == self.size() => {
                [&self.shape[..], &[only.width()]].concat()
            }
            _ => vec![1, self.size()],
        }
    }

    /// An element's flag, if it has one, and where that is in the argument.
    pub fn flag(&self, element: usize) -> Option<(usize, &Optional)> {
        let at = self.optional.binary_search_by_key(&element, |optional| optional.element).ok()?;
        Some((self.indicators() - self.optional.len() + at, &self.optional[at]))
    }

    fn optional(&self, element: usize) -> Option<&Optional> {
        let at = self.optional.binary_search_by_key(&element, |optional| optional.element);
        at.ok().map(|at| &self.optional[at])
    }

    fn is_flagged(&self, element: usize, value: f64) -> bool {
        self.optional(element).is_some_and(|optional| optional.is_flagged(value))
    }

    /// The indicator that a value of an element sets in a group.
    fn indicator(&self, group: &Categories, element: usize, value: f64) -> Option<usize> {
        let spelled = |word: &&str| group.indicator(self.words.iter().position(|own| own == word)? as f64);
        // A model that has a flag for missing values may well mean something else by a word such as `None`.
        let words = if self.is_flagged(element, value) { &MISSING_WORDS[..1] } else { &MISSING_WORDS[..] };
        group.indicator(value).or_else(|| words.iter().filter(|_| is_missing(value)).find_map(spelled))
    }

    /// Whether a group lets an element have this value.
    fn accepts(&self, group: &Categories, element: usize, value: f64) -> bool {
        let is_ignored = group.ignores_others && (value.is_finite() || is_missing(value));
        let has_flag = is_missing(value) && self.is_flagged(element, value);
        is_ignored || has_flag || self.indicator(group, element, value).is_some()
    }

    /// Whether a value is one of an element's categories. For an element that is compared, any of `words` is.
    pub fn is_category(&self, element: usize, value: f64) -> bool {
        let has_element = |group: &&Categories| group.elements.is_empty() || group.elements.contains(&element);
        let is_word = (0.0..self.words.len() as f64).contains(&value);
        let is_compared = self.digits.as_ref().is_some_and(|digits| is_word && digits.elements.contains(&element));
        is_compared || self.groups.iter().filter(has_element).any(|group| group.indicator(value).is_some())
    }

    /// What is asked of each element of the input.
    pub fn needs(&self) -> Vec<Need> {
        let mut needs = vec![Need::Unread; self.shape.iter().product()];
        if let Some(digits) = &self.digits {
            let tested = digits.refused.iter().map(|test| &test.column);
            digits.elements.iter().chain(tested).for_each(|&element| needs[element] = Need::Compared);
        }
        let mut ask = |element: usize, may_be_missing: bool| {
            needs[element] = needs[element].max(if may_be_missing { Need::Optional } else { Need::Required });
        };
        for group in &self.groups {
            for element in self.elements(group) {
                ask(element, self.accepts(group, element, f64::NAN));
            }
        }
        for &element in self.optional.iter().map(|optional| &optional.element).chain(&self.numbers) {
            ask(element, self.is_flagged(element, f64::NAN));
        }
        needs
    }

    /// The first value of an input that is none of its categories and is refused for that, if there is one.
    pub fn stranger(&self, input: &[f64]) -> Option<Stranger<'_>> {
        self.groups.iter().find_map(|categories| {
            let is_refused = |&element: &usize| !self.accepts(categories, element, input[element]);
            Some(Stranger { element: self.elements(categories).into_iter().find(is_refused)?, categories })
        })
    }

    /// The elements of an input that are accepted though they are none of their categories, and so set no indicator.
    pub fn unknown(&self, input: &[f64]) -> Vec<usize> {
        let mut unknown = Vec::new();
        for group in self.groups.iter().filter(|group| group.ignores_others) {
            let is_unknown = |&element: &usize| {
                let value = input[element];
                self.indicator(group, element, value).is_none()
                    && self.accepts(group, element, value)
                    && !self.is_flagged(element, value)
                    && !self.is_category(element, value)
            };
            unknown.extend(self.elements(group).into_iter().filter(is_unknown));
        }
        if let Some(digits) =
            self.digits.as_ref().filter(|digits| !self.words.is_empty() && digits.refuses(input).is_none())
        {
            unknown.extend(digits.elements.iter().filter(|&&element| input[element] < 0.0));
        }
        unknown.sort_unstable();
        unknown.dedup();
        unknown
    }

    /// The argument for an input of `shape`. A stranger sets no indicator.
    pub fn encode(&self, input: &[f64]) -> Vec<f64> {
        let mut encoded = Vec::with_capacity(self.size());
        for group in &self.groups {
            for element in self.elements(group) {
                let set = self.indicator(group, element, input[element]);
                encoded.extend((0..group.width()).map(|indicator| f64::from(Some(indicator) == set)));
            }
        }
        self.digits.iter().for_each(|digits| digits.encode(input, &mut encoded));
        encoded.extend(self.optional.iter().map(|optional| f64::from(optional.is_flagged(input[optional.element]))));
        let number = |&element: &usize| match self.optional(element) {
            Some(optional) if optional.is_flagged(input[element]) => optional.stand_in,
            _ => input[element],
        };
        encoded.extend(self.numbers.iter().map(number));
        encoded.extend(self.unread.then_some(0.0));
        encoded
    }

    /// Checks the encoding against the number of elements of its argument. The other methods rely on it.
    pub(crate) fn verify(&self, encoded: usize) -> Result<()> {
        let given = limits::element_count(&self.shape)?;
        let flagged = self.optional.iter().map(|optional| &optional.element);
        let mut read = self.groups.iter().flat_map(|group| &group.elements).chain(flagged).chain(&self.numbers);
        ensure!(read.all(|&element| element < given), "`one_hot` names an element past the {given} of its `shape`");
        for group in &self.groups {
            let is_listed = group.values.is_empty() || group.values.len() == group.count;
            ensure!(group.width() > 0 && is_listed, "`count` must be above zero, and as many as the `values`");
        }
        ensure!(
            self.optional.is_sorted_by(|a, b| a.element < b.element),
            "the elements of `optional` must be in rising order"
        );
        ensure!(self.optional.iter().all(|optional| optional.stand_in.is_finite()), "a `stand_in` must be finite");
        self.digits.iter().try_for_each(|digits| digits.verify(given))?;
        let size = self.size();
        ensure!(!self.unread || size == 1, "an input that is `unread` encodes no element");
        ensure!(size == encoded, "`one_hot` gives {size} values, but the argument has {encoded}");
        Ok(())
    }
}
