//! Decodes the tensors that a model stores.

use std::path::Path;

use chet_ir::{Result, ensure, limits};

use super::constant::{Budget, Constant, Data, Element, element_count};
use super::external::Location;
use super::value::Item;
use super::wire::{Decoded, Field, field, fields};

const TEXT: i64 = 8;

/// The fields of a `TensorProto`, apart from its lists of values.
#[derive(Default)]
struct Header<'a> {
    shape: Vec<usize>,
    element: i64,
    raw: Option<&'a [u8]>,
    is_external: bool,
    location: Location<'a>,
}

impl<'a> Header<'a> {
    fn decode(bytes: &'a [u8]) -> Decoded<Self> {
        let mut header = Self::default();
        fields(bytes, |number, value| match number {
            1 => value.ints(|size| {
                header.shape.push(usize::try_from(size).map_err(|_| format!("an axis has size {size}"))?);
                let fits = header.shape.len() <= limits::MAX_RANK;
                fits.then_some(()).ok_or_else(|| format!("it is past the limit of {} axes", limits::MAX_RANK))
            }),
            2 => value.int().map(|code| header.element = code),
            9 => value.bytes().map(|raw| header.raw = Some(raw)),
            13 => {
                let text = |number| field(value.bytes()?, number)?.map_or(Ok(""), Field::text);
                match text(1)? {
                    "location" => header.location.file = text(2)?,
                    "offset" => header.location.offset = Some(text(2)?),
                    "length" => header.location.length = Some(text(2)?),
                    _ => {}
                }
                Ok(())
            }
            14 => value.int().map(|code| header.is_external = code == 1),
            _ => Ok(()),
        })?;
        Ok(header)
    }
}

/// Values from the low bits of each word.
fn from_bits(element: Element, words: impl Iterator<Item = u64>) -> Data {
    let float = |bits: u64| match element {
        Element::Half => half::f16::from_bits(bits as u16).into(),
        Element::Brain => half::bf16::from_bits(bits as u16).into(),
        Element::Single => f32::from_bits(bits as u32).into(),
        _ => f64::from_bits(bits),
    };
    if element.is_float() {
        Data::Floats(words.map(float).collect())
    } else {
        Data::Ints(words.map(|bits| element.wrap(bits as i64)).collect())
    }
}

/// The bits of the values in the typed lists, of which there may be `most`.
fn listed(bytes: &[u8], element: Element, most: usize) -> Decoded<Vec<u64>> {
    let mut words = Vec::new();
    let mut add = |word: u64| {
        words.push(word);
        if words.len() > most { Err(format!("it holds more than the {most} values of its shape")) } else { Ok(()) }
    };
    fields(bytes, |number, value| match (number, element) {
        (4, Element::Single) => value.fixed()?.iter().try_for_each(|&bits| add(u32::from_le_bytes(bits).into())),
        (10, Element::Double) => value.fixed()?.iter().try_for_each(|&bits| add(u64::from_le_bytes(bits))),
        (_, Element::Single | Element::Double) => Ok(()),
        (5 | 7 | 11, _) => value.ints(|int| add(int as u64)),
        _ => Ok(()),
    })?;
    Ok(words)
}

/// Decodes a `TensorProto`.
pub(super) fn load(bytes: &[u8], folder: Option<&Path>, budget: &mut Budget) -> Result<Item> {
    let header = Header::decode(bytes)?;
    let count = element_count(&header.shape)?;
    if header.element == TEXT {
        let mut texts = Vec::new();
        budget.spend(bytes.len() * 2)?;
        fields(bytes, |number, value| match number {
            6 => value.bytes().map(|text| texts.push(String::from_utf8_lossy(text).into_owned())),
            _ => Ok(()),
        })?;
        return Ok(Item::Texts(texts.into()));
    }
    let element = Element::from_code(header.element)?;
    budget.store(count)?;
    let (width, needed) = (element.width(), count * element.width());
    let external = header.is_external.then(|| header.location.read(folder, needed)).transpose()?;
    let data = match external.as_deref().or(header.raw).filter(|raw| !raw.is_empty()) {
        Some(raw) => {
            ensure!(raw.len() == needed, "its shape needs {needed} bytes, but its data has {}", raw.len());
            let word = |bytes: &[u8]| bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
            from_bits(element, raw.chunks_exact(width).map(word))
        }
        None => {
            let words = listed(bytes, element, count)?;
            ensure!(words.len() == count, "its shape needs {count} values, but it holds {}", words.len());
            from_bits(element, words.into_iter())
        }
    };
    let is_wrapped = matches!(&data, Data::Ints(ints) if !element.is_signed() && ints.iter().any(|&int| int < 0));
    ensure!(!is_wrapped, "it holds an integer past 2^63");
    budget.earn(count);
    Ok(Item::Tensor(Constant { element, shape: header.shape, data }.into()))
}
