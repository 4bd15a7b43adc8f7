//! NumPy's `.npy` format, versions 1 to 3.

use std::io::Read;

use chet_ir::{Diagnostic, Result, bail, ensure, error};
use chet_runtime::check_memory;

use super::words::UNKNOWN;
use super::{Array, Vocabulary, quoted};

const MAGIC: &[u8; 6] = b"\x93NUMPY";
const MAX_HEADER_BYTES: u64 = 1 << 20;
/// Characters in an element of text.
const MAX_WORD_LENGTH: usize = 1 << 16;

/// The value of an x87 extended number, if the bits are one that an `f64` can hold.
fn extended_to_f64(bits: u128) -> Option<f64> {
    let (mantissa, exponent) = (bits as u64, (bits >> 64) as i32 & 0x7fff);
    let sound = if exponent == 0 { mantissa == 0 } else { mantissa >> 63 == 1 && (exponent - 16383).abs() < 1000 };
    let magnitude = mantissa as f64 * 2f64.powi(-63) * 2f64.powi((exponent - 16383).max(-1000));
    sound.then_some(if bits >> 79 & 1 == 1 { -magnitude } else { magnitude })
}

struct Header {
    kind: u8,
    width: usize,
    big_endian: bool,
    column_major: bool,
    shape: Vec<usize>,
}

impl Header {
    fn parse(text: &str) -> Result<Self> {
        let text: String =
            text.chars().filter(|c| !c.is_whitespace()).map(|c| if c == '"' { '\'' } else { c }).collect();
        let damaged = || Diagnostic::new("the .npy header is damaged");
        let after = |key: &str| text.split_once(&format!("'{key}':")).map(|(_, rest)| rest).ok_or_else(damaged);
        let help = "save a plain array of numbers: numpy.save(file, x.astype('float32'))";
        let Some((name, _)) = after("descr")?.strip_prefix('\'').and_then(|rest| rest.split_once('\'')) else {
            bail!("the array holds records, not numbers"; help: "{help}")
        };
        let code = name.trim_start_matches(['<', '>', '|', '=']);
        let (kind, width) = match (code.bytes().next(), code.get(1..).and_then(|width| width.parse().ok())) {
            (Some(kind @ b'b'), Some(width @ 1))
            | (Some(kind @ (b'i' | b'u')), Some(width @ (1 | 2 | 4 | 8)))
            | (Some(kind @ b'f'), Some(width @ (2 | 4 | 8 | 16)))
            | (Some(kind @ b'c'), Some(width @ (8 | 16 | 32))) => (kind, width),
            (Some(kind @ b'U'), Some(length @ 1..=MAX_WORD_LENGTH)) => (kind, 4 * length),
            (Some(kind @ b'S'), Some(length @ 1..=MAX_WORD_LENGTH)) => (kind, length),
            (Some(b'O'), _) => bail!("the array holds pickled Python objects, not numbers";
                help: "{help}, or x.astype(str) for categories"),
            _ => bail!("the array's type {} is not numeric", quoted(name); help: "{help}"),
        };
        let (sizes, _) = after("shape")?.strip_prefix('(').and_then(|rest| rest.split_once(')')).ok_or_else(damaged)?;
        let shape = sizes.split_terminator(',').map(|size| size.trim_end_matches('L').parse().map_err(|_| damaged()));
        let (shape, order) = (shape.collect::<Result<Vec<usize>>>()?, after("fortran_order")?);
        if shape.len() > 64 || !(order.starts_with("True") || order.starts_with("False")) {
            return Err(damaged());
        }
        Ok(Self { kind, width, big_endian: name.starts_with('>'), column_major: order.starts_with("True"), shape })
    }

    fn number(&self, bytes: &[u8]) -> Option<f64> {
        let join = |bits: u128, byte: &u8| bits << 8 | u128::from(*byte);
        let bits = if self.big_endian { bytes.iter().fold(0, join) } else { bytes.iter().rfold(0, join) };
        Some(match (self.kind, bytes.len()) {
            (b'b', _) => f64::from(bits != 0),
            (b'u', _) => bits as u64 as f64,
            (b'i', width) => ((bits as i64) << (64 - 8 * width) >> (64 - 8 * width)) as f64,
            (_, 2) => half::f16::from_bits(bits as u16).into(),
            (_, 4) => f32::from_bits(bits as u32).into(),
            (_, 8) => f64::from_bits(bits as u64),
            _ => extended_to_f64(bits)?,
        })
    }

    /// The text of an element, which is UTF-32 with zeros after it.
    fn word(&self, bytes: &[u8]) -> String {
        let decode = if self.big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        let codes = bytes.as_chunks().0.iter().map(|&unit| decode(unit)).take_while(|&code| code != 0);
        codes.map(|code| char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    }

    fn values(&self, bytes: &[u8], words: Option<&Vocabulary<'_>>) -> Result<Vec<f64>> {
        // Complex and column-major values are copied once more.
        let copies = if self.kind == b'c' || self.column_major { 2 } else { 1 };
        check_memory((copies * size_of::<f64>() * (bytes.len() / self.width)) as u64, "the array")?;
        if let Some(words) = words {
            let elements = bytes.chunks_exact(self.width);
            if self.kind == b'S' {
                let length = |bytes: &[u8]| bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
                return Ok(words.values(elements.map(|bytes| Some(&bytes[..length(bytes)]))));
            }
            return Ok(elements.map(|bytes| words.value(&self.word(bytes)).unwrap_or(UNKNOWN)).collect());
        }
        let width = if self.kind == b'c' { self.width / 2 } else { self.width };
        let mut values = Vec::with_capacity(bytes.len() / width);
        values.extend(bytes.chunks_exact(width).map_while(|bytes| self.number(bytes)));
        // The file does not say whose long double it holds. Round numbers in binary128 look like x87 zeros.
        let is_foreign = width == 16 && values.iter().all(|&x| x == 0.0) && bytes.iter().any(|&b| b != 0);
        if is_foreign || values.len() < bytes.len() / width {
            bail!("the array holds long doubles that are not finite, or not in x86's format"; help: "save it as float64")
        }
        if self.kind != b'c' {
            return Ok(values);
        }
        ensure!(values.iter().skip(1).step_by(2).all(|&x| x == 0.0), "the array holds complex numbers";
            help: "a program takes real numbers: save x.real or abs(x)");
        Ok(values.into_iter().step_by(2).collect())
    }
}

/// Reads one array of at most `most` values. Memory grows only as bytes arrive, whatever the header claims.
/// `words` has the categories of an input that takes text.
pub(super) fn read(mut reader: impl Read, most: usize, words: Option<&Vocabulary<'_>>) -> Result<Array> {
    let mut take = |count: u64| {
        let mut bytes = Vec::new();
        reader.by_ref().take(count).read_to_end(&mut bytes).map_err(|why| match why.kind() {
            std::io::ErrorKind::OutOfMemory => {
                error!(Resources: "there is not enough memory for the array's {count} bytes";
                help: "use a machine with more memory, or split the file")
            }
            _ => error!("the array is damaged: {why}"),
        })?;
        Ok::<_, Diagnostic>(bytes)
    };
    let mut exactly = |count: u64, what: &str| {
        let bytes = take(count)?;
        ensure!(bytes.len() as u64 == count, "the file is cut short: {what} needs {count} bytes, and {} are there", bytes.len();
            help: "copy or save it again");
        Ok(bytes)
    };
    let start = exactly(8, "the .npy signature")?;
    ensure!(start.starts_with(MAGIC), "the .npy signature is wrong");
    ensure!((1..=3).contains(&start[6]), "version {} of the .npy format is not known", start[6]);
    let length = exactly(if start[6] == 1 { 2 } else { 4 }, "the header")?;
    let length = length.iter().rfold(0, |length, &byte| length << 8 | u64::from(byte));
    ensure!(length <= MAX_HEADER_BYTES, "the .npy header is past the limit of {MAX_HEADER_BYTES} bytes");
    let header = Header::parse(&String::from_utf8_lossy(&exactly(length, "the header")?))?;
    match (matches!(header.kind, b'U' | b'S'), words.is_some()) {
        (true, false) => bail!("the array holds text, which is not numeric"; help: "save a plain array of numbers"),
        (false, true) => bail!("the array holds numbers, but its input takes text"; help: "save x.astype(str)"),
        _ => {}
    }
    let count = header.shape.iter().fold(1usize, |count, &size| count.saturating_mul(size));
    ensure!(count <= most, "an array of shape {:?} is past the limit of {} values in a file", header.shape, super::MAX_VALUES;
        help: "split the file");
    let mut data = header.values(&exactly(count as u64 * header.width as u64, "the array")?, words)?;
    // Reading to the end also makes an archive check its checksum.
    ensure!(take(1)?.is_empty(), "more bytes follow the array"; help: "save one array to a file, or several in an .npz");
    if header.column_major {
        let from = |index: usize| {
            let digits = header.shape.iter().rev();
            digits.fold((index, 0), |(rest, offset), size| (rest / size, offset * size + rest % size)).1
        };
        data = (0..count).map(|index| data[from(index)]).collect();
    }
    Ok(Array { shape: header.shape, data })
}

/// The bytes of a file that holds the array as int64 if `whole`, or else as float64.
pub(super) fn encode(array: &Array, whole: bool) -> Vec<u8> {
    let sizes: String = array.shape.iter().map(|size| format!("{size}, ")).collect();
    let code = if whole { "<i8" } else { "<f8" };
    let mut header = format!("{{'descr': '{code}', 'fortran_order': False, 'shape': ({}), }}", sizes.trim_end());
    header += &" ".repeat(63 - (header.len() + 10) % 64);
    header.push('\n');
    let mut bytes = [&MAGIC[..], &[1, 0], &(header.len() as u16).to_le_bytes(), header.as_bytes()].concat();
    bytes.extend(array.data.iter().flat_map(|&x| if whole { (x as i64).to_le_bytes() } else { x.to_le_bytes() }));
    bytes
}
