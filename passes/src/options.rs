//! The options of the passes, each declared once.

use chet_dialects::Range;
use chet_ir::words;

/// The most bits of a fixed precision. A product of two such scales still fits the smaller rings.
const MAX_FIXED_BITS: usize = 100;
/// Under this many bits, flooding would let a thousand shared values tell several bits of the error.
const LEAST_FLOODING_BITS: usize = 5;
/// Past this many, the error would have to be finer than doubles resolve, even in an output no larger than its tolerance.
const MOST_FLOODING_BITS: usize = 33;
/// The most samples in a batch, which leaves each of them eight slots of the largest ring.
const MAX_BATCH: usize = 1 << 14;

words! {
    /// How layouts and kernels are chosen.
    #[derive(Default)]
    #[non_exhaustive]
    pub enum LayoutPolicy {
        /// Layer by layer, by predicted time.
        #[default]
        Auto = "auto",
        /// The paper's: one channel a ciphertext.
        Hw = "hw",
        /// The paper's: several channels a ciphertext.
        Chw = "chw",
        /// The paper's: HW for each convolution, CHW for the rest.
        HwConvChwRest = "hw-conv-chw-rest",
        /// The paper's: HW up to the first dense layer, CHW from there.
        ChwFcHwBefore = "chw-fc-hw-before",
    }
}

words! {
    /// Which rotations get a key.
    #[derive(Default)]
    #[non_exhaustive]
    pub enum RotationKeys {
        /// Those that the program uses.
        #[default]
        Exact = "exact",
        /// Powers of two, left and right. Other rotations are composed from them.
        Pow2 = "pow2",
    }
}

words! {
    /// When a program may bootstrap.
    #[derive(Default)]
    #[non_exhaustive]
    pub enum Bootstrapping {
        /// Where that is needed, or faster.
        #[default]
        Auto = "auto",
        /// Never. A model that is too deep for one modulus is refused.
        Never = "never",
    }
}

/// How many samples share each evaluation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Batch {
    /// This many.
    Of(usize),
    /// As many as give the most samples a second, and fit the machine.
    Auto {
        /// How many samples there will be in all, if that is known.
        samples: Option<usize>,
    },
}

impl Batch {
    /// The largest batch that it may come to.
    pub(crate) fn most(self) -> usize {
        match self {
            Self::Of(batch) => batch,
            Self::Auto { samples } => samples.map_or(MAX_BATCH, |count| count.next_power_of_two().min(MAX_BATCH)),
        }
    }
}

/// An option's flag and reference entry.
#[derive(Clone, Copy, Debug)]
pub struct OptionInfo {
    /// Its name, as a flag and in pipelines.
    pub name: &'static str,
    /// What help calls its value. It is empty for a switch, whose value is `true` or `false`.
    pub value: &'static str,
    /// What it does.
    pub doc: &'static str,
}

macro_rules! options {
    ($($(#[doc = $doc:literal])+ $field:ident: $ty:ty = $name:literal $value:literal $parse:expr;)+) => {
        /// What a user may ask of the compiler.
        #[derive(Clone, Debug, Default, PartialEq)]
        #[non_exhaustive]
        pub struct Options { $($(#[doc = $doc])+ pub $field: $ty,)+ }

        /// Every option.
        pub const OPTIONS: &[OptionInfo] = &[$(OptionInfo { name: $name, value: $value, doc: concat!($($doc),+) }),+];

        impl Options {
            /// The names of the options that differ from their defaults.
            pub fn given(&self) -> Vec<&'static str> {
                [$((self.$field != <$ty>::default()).then_some($name)),+].into_iter().flatten().collect()
            }

            /// Sets the option of this name from its text, or says what it expects.
            pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
                match name {
                    $($name => self.$field = $parse(value.trim())?.into(),)+
                    _ => return Err(format!("there is no option `{name}`")),
                }
                Ok(())
            }
        }
    };
}

options! {
    /// The inputs' range, with or without samples.
    input_range: Option<Range> = "input-range" "LO,HI" range;
    /// The largest absolute error of any output. Default: a thousandth of the largest calibrated output.
    max_error: Option<f64> = "max-error" "E" positive;
    /// Where approximated functions such as ReLU cannot reach that error, accept the least error that they can.
    accept_error: bool = "accept-error" "" switch;
    /// The paper's fixed precision of ciphertexts, in place of the search.
    input_bits: Option<usize> = "input-bits" "PC" |text| whole(text, 1, MAX_FIXED_BITS);
    /// The paper's fixed precision of weights, in place of the search.
    weight_bits: Option<usize> = "weight-bits" "PP" |text| whole(text, 1, MAX_FIXED_BITS);
    /// The bits of security. Default: 128.
    security: Option<usize> = "security" "128|192|256" security;
    /// Has the decryptor add noise 2^BITS times as large as the error of encryption, so that results may be shared.
    flood: Option<usize> = "flood" "BITS" |text| whole(text, LEAST_FLOODING_BITS, MOST_FLOODING_BITS);
    /// How layouts are chosen: auto (the default), or the paper's hw, chw, hw-conv-chw-rest or chw-fc-hw-before.
    layout: LayoutPolicy = "layout" "POLICY" str::parse::<LayoutPolicy>;
    /// The slots that layouts may use for one sample, a power of two. Default: the fastest choice.
    slots: Option<usize> = "slots" "S" slots;
    /// When to bootstrap: auto (the default), where that is needed or faster, or never.
    bootstrap: Bootstrapping = "bootstrap" "auto|never" str::parse::<Bootstrapping>;
    /// Which rotations get a key: exact (the default) or pow2.
    rotation_keys: RotationKeys = "rotation-keys" "exact|pow2" str::parse::<RotationKeys>;
    /// The most that the evaluation keys may take, such as 50MB. Rotations left without a key are composed from others.
    key_budget: Option<u64> = "key-budget" "SIZE" parse_size;
    /// Pack this many samples into each evaluation, or with auto as many as are fastest and fit this machine.
    batch: Option<Batch> = "batch" "B|auto" batch;
}

fn positive(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|x: &f64| x.is_normal() && *x > 0.0).ok_or_else(|| "expected a number above zero".into())
}

fn switch(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "expected true or false".into())
}

fn whole(text: &str, least: usize, most: usize) -> Result<usize, String> {
    let value = text.parse().ok().filter(|value| (least..=most).contains(value));
    value.ok_or_else(|| format!("expected a whole number from {least} to {most}"))
}

fn batch(text: &str) -> Result<Batch, String> {
    match text {
        "auto" => Ok(Batch::Auto { samples: None }),
        _ => whole(text, 1, MAX_BATCH).map(Batch::Of).map_err(|why| format!("{why}, or auto")),
    }
}

fn security(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|bits| [128, 192, 256].contains(bits)).ok_or_else(|| "expected 128, 192 or 256".into())
}

fn slots(text: &str) -> Result<usize, String> {
    let slots = whole(text, 1, chet_dialects::hisa::MAX_SLOTS)?;
    slots.is_power_of_two().then_some(slots).ok_or_else(|| "expected a power of two".into())
}

fn range(text: &str) -> Result<Range, String> {
    let number = |text: &str| text.trim().parse().ok().filter(|x: &f64| x.is_finite());
    let range = text.split_once(',').and_then(|(low, high)| Some(Range { low: number(low)?, high: number(high)? }));
    range
        .filter(|range| range.low < range.high)
        .ok_or_else(|| "expected two numbers, the lower first, as in 0,1".into())
}

/// Reads a number of bytes, such as `500MB`, `2GiB` or `4096`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000f64), |prefix| (prefix, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    let size = number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * base.powi(power as i32));
    size.filter(|size| *size >= 0.0)
        .map(|size| size as u64)
        .ok_or_else(|| "expected a size such as 500MB or 2GiB".into())
}
