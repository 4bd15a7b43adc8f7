//! Text, decoded from however a spreadsheet or an editor saved it.

use chet_ir::{Result, bail, ensure};
use chet_runtime::check_memory;

use super::code_page::Decoder;

/// Text that is not all UTF-8. The code page is noted if it could change what the program reads.
fn decode_legacy(bytes: &[u8], expected: &[&str], notices: &mut Vec<String>) -> String {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let lines = || bytes.split_inclusive(|byte| b"\r\n".contains(byte));
    let decoder = Decoder::detect(lines(), expected);
    if !expected.iter().all(|word| word.is_ascii()) {
        notices.push(format!("the text is not UTF-8, and is read as {}", decoder.name()));
    }
    lines().map(|line| decoder.decode(line)).collect()
}

/// The text of a file, with Unix line ends. `expected` are words that it is likely to hold.
pub(super) fn decode(bytes: &[u8], expected: &[&str], notices: &mut Vec<String>) -> Result<String> {
    // A byte of a code page takes up to three in UTF-8, and each change of the line ends makes a copy.
    let is_plain = bytes.is_ascii() && !bytes.contains(&b'\r');
    check_memory(bytes.len() as u64 * if is_plain { 2 } else { 9 }, "the text")?;
    let wide = |unit: fn([u8; 4]) -> u32| {
        let (units, rest) = bytes.as_chunks();
        units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect::<Option<String>>().filter(|_| rest.is_empty())
    };
    let narrow = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().map(|&bytes| unit(bytes))).collect::<Result<String, _>>();
        text.ok().filter(|_| rest.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => wide(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => wide(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => narrow(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => narrow(u16::from_be_bytes),
        _ => Some(str::from_utf8(bytes).map_or_else(|_| decode_legacy(bytes, expected, notices), Into::into)),
    };
    let is_binary = |text: &str| text.chars().any(|c| c.is_ascii_control() && !c.is_ascii_whitespace());
    let text = text.as_deref().map(|text| text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']));
    let Some(text) = text.filter(|text| !is_binary(text)) else {
        bail!("the file is not .npy, .npz, PNG, JPEG or CSV text"; help: "save the data in one of these formats")
    };
    ensure!(!text.trim().is_empty(), "the file is empty");
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() })
}
