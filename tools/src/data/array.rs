//! Arrays as files hold them, and the rule by which they split into samples.

use chet_dialects::{Endpoint, Need, ShapeText};
use chet_ir::{Diagnostic, Result, bail, ensure};
use chet_runtime::check_memory;

use super::{MAX_SAMPLES, Sample, quoted};

/// About what a list takes beside its items, with the allocator's own share.
pub(crate) const LIST_BYTES: usize = 32;

/// A row-major array.
#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    /// The size of each axis.
    pub shape: Vec<usize>,
    /// The values, with the last axis running fastest.
    pub data: Vec<f64>,
}

impl Array {
    /// What stands for an input that nothing reads.
    pub(super) const UNREAD: Self = Self { shape: Vec::new(), data: Vec::new() };
}

/// The most that is asked of each column, if an input is given in rows of `width`.
pub(super) fn column_needs(input: &Endpoint, width: usize) -> Vec<Need> {
    let mut columns = vec![Need::Unread; width];
    for (need, column) in input.needs().into_iter().zip((0..width).cycle()) {
        columns[column] = columns[column].max(need);
    }
    columns
}

pub(super) fn shape_text(shape: &[usize]) -> String {
    if shape.is_empty() { "() (one number)".into() } else { ShapeText(shape).to_string() }
}

/// Whether an array of shape `given` holds whole samples of shape `wanted`, one after the other.
fn holds_samples(given: &[usize], wanted: &[usize]) -> bool {
    let lacks_leading_ones = wanted.strip_suffix(given).is_some_and(|rest| rest.iter().all(|&size| size == 1));
    let joined = matches!((given, wanted), ([n, a @ ..], [m, b @ ..]) if a == b && n % m == 0);
    // A column of a table, for an input of one value.
    let is_column = given.len() == 1 && wanted.iter().skip(1).all(|&size| size == 1);
    let fills_batches = is_column && given[0].is_multiple_of(wanted.first().copied().unwrap_or(1));
    fills_batches || lacks_leading_ones || joined || given.get(1..) == Some(wanted)
}

fn mismatch(given: &[usize], input: &Endpoint) -> Diagnostic {
    let wanted = input.given_shape();
    let message = format!(
        "the array has shape {}, but input {} has shape {}",
        shape_text(given),
        quoted(&input.name),
        shape_text(wanted)
    );
    let (own, sample) = (given.get(1..).unwrap_or_default(), wanted.get(1..).unwrap_or_default());
    let list = |sizes: &[usize]| sizes.iter().map(|size| format!(", {size}")).collect::<String>();
    let moved =
        |from: &[usize], to: &[usize]| from.len() > 1 && from[1..] == to[..to.len() - 1] && to.last() == from.first();
    let help = if own == sample && !wanted.is_empty() {
        format!("the first axis must be a multiple of {}", wanted[0])
    } else if own.len() == sample.len() && moved(sample, own) {
        "if the array has its channels last, move them first: numpy.moveaxis(x, -1, 1)".into()
    } else if own.len() == sample.len() && moved(own, sample) {
        "if the array has its channels first, move them last: numpy.moveaxis(x, 1, -1)".into()
    } else if own.iter().product::<usize>() == sample.iter().product::<usize>() {
        format!("if the values are in the right order, reshape them: x.reshape(-1{})", list(sample))
    } else {
        "give one sample in the input's shape, or several joined along the first axis".into()
    };
    Diagnostic::new(message).help(help)
}

/// Cuts one array for each input into samples. To keep going, values that are not finite are let through. The array
/// of an input that nothing reads is not looked at.
pub(crate) fn split(arrays: &[Array], inputs: &[Endpoint], keeps_going: bool) -> Result<Vec<Sample>> {
    let mut samples: Vec<Sample> = Vec::new();
    let read = arrays.iter().zip(inputs).filter(|(_, input)| !input.is_unread());
    let first = inputs.iter().find(|input| !input.is_unread()).map_or("", |input| &input.name);
    for (array, input) in read {
        ensure!(!array.data.is_empty(), "the array has shape {}, and so holds no sample", shape_text(&array.shape));
        if !holds_samples(&array.shape, input.given_shape()) {
            return Err(mismatch(&array.shape, input));
        }
        let size: usize = input.given_shape().iter().product();
        let count = array.data.len() / size;
        ensure!(count <= MAX_SAMPLES, "{count} samples are past the limit of {MAX_SAMPLES}"; help: "split the file");
        if let Some(at) = input.first_not_finite(&array.data).filter(|_| !keeps_going) {
            bail!("sample {} of input {} holds {} at position {}", at / size, quoted(&input.name), array.data[at], at % size;
                help: "only finite numbers can be encrypted; fill in or leave out missing values");
        }
        let lists = if samples.is_empty() { inputs.len() + 1 } else { 0 };
        check_memory((size_of_val(&array.data[..]) + count * (lists + 1) * LIST_BYTES) as u64, "the samples")?;
        if samples.is_empty() {
            samples.resize_with(count, || Vec::with_capacity(inputs.len()));
        }
        ensure!(
            count == samples.len(),
            "there are {} samples of input {}, but {count} of {}",
            samples.len(),
            quoted(first),
            quoted(&input.name)
        );
        samples.iter_mut().zip(array.data.chunks(size)).for_each(|(sample, values)| sample.push(values.to_vec()));
    }
    for (at, input) in inputs.iter().enumerate().filter(|(_, input)| input.is_unread()) {
        let size: usize = input.given_shape().iter().product();
        check_memory(((size_of::<f64>() * size + LIST_BYTES) * samples.len()) as u64, "the samples")?;
        samples.iter_mut().for_each(|sample| sample.insert(at, vec![0.0; size]));
    }
    Ok(samples)
}
