//! Turns the text of an input into the numbers of its categories.

use std::borrow::Cow;
use std::collections::HashMap;

use chet_dialects::{Endpoint, OneHot};
use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::code_page::Decoder;

/// The value of a word that is no category.
pub(crate) const UNKNOWN: f64 = -1.0;

/// A text with its accents composed, as keyboards type them. macOS and some databases keep them apart.
pub(super) fn composed(text: &str) -> Cow<'_, str> {
    if is_nfc(text) { text.into() } else { text.nfc().collect::<String>().into() }
}

/// The categories of an input that holds text.
pub(crate) struct Vocabulary<'a> {
    pub one_hot: &'a OneHot,
    exact: HashMap<&'a str, usize>,
    /// By their composed spelling, and by that without spaces around it. `None` where two categories share it.
    composed: HashMap<String, Option<usize>>,
    trimmed: HashMap<String, Option<usize>>,
}

fn by_key(words: &[String], key: impl Fn(&str) -> Cow<'_, str>) -> HashMap<String, Option<usize>> {
    let mut numbers = HashMap::new();
    for (number, word) in words.iter().enumerate() {
        numbers.entry(key(word).into_owned()).and_modify(|other| *other = None).or_insert(Some(number));
    }
    numbers
}

impl<'a> Vocabulary<'a> {
    pub fn of(input: &'a Endpoint) -> Option<Self> {
        let one_hot = input.port.one_hot.as_ref().filter(|one_hot| !one_hot.words.is_empty())?;
        Some(Self {
            one_hot,
            exact: one_hot.words.iter().map(String::as_str).zip(0..).collect(),
            composed: by_key(&one_hot.words, composed),
            trimmed: by_key(&one_hot.words, |word| composed(word.trim())),
        })
    }

    /// The value of a word, if it is a category as it stands or with its accents written the other way.
    pub fn value(&self, word: &str) -> Option<f64> {
        let number = self.exact.get(word).copied().or_else(|| *self.composed.get(&*composed(word))?);
        number.map(|number| number as f64)
    }

    /// The value of the one category that differs from a word only in the spaces around it.
    pub fn value_but_for_spaces(&self, word: &str) -> Option<f64> {
        self.trimmed.get(&*composed(word.trim()))?.map(|number| number as f64)
    }

    /// Whether a word is like some category, or several.
    pub fn resembles(&self, word: &str) -> bool {
        self.trimmed.contains_key(&*composed(word.trim()))
    }

    /// The values of words in UTF-8 or any one code page. `None` is a missing value.
    pub fn values<'b>(&self, words: impl Iterator<Item = Option<&'b [u8]>> + Clone) -> Vec<f64> {
        let expected: Vec<&str> = self.one_hot.words.iter().map(String::as_str).collect();
        let is_unicode = words.clone().flatten().all(|word| str::from_utf8(word).is_ok());
        let decoder = (!is_unicode).then(|| Decoder::detect(words.clone().flatten(), &expected));
        let decode = |word| decoder.as_ref().map_or_else(|| String::from_utf8_lossy(word), |own| own.decode(word));
        words.map(|word| word.map_or(f64::NAN, |word| self.value(&decode(word)).unwrap_or(UNKNOWN))).collect()
    }
}
