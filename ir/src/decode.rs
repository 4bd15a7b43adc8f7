//! Program text, decoded from however an editor saved it.

use std::path::Path;

use crate::{Diagnostic, Result, Source, ensure, limits, read_bounded};

impl Source {
    /// Reads a text file.
    pub fn read(path: &Path) -> Result<Self> {
        Self::decode(&path.display().to_string(), read_bounded(path, limits::MAX_TEXT_BYTES)?)
    }

    /// A source from a file's bytes: UTF-8, or UTF-16 in either byte order, with or without a byte-order mark.
    pub fn decode(name: &str, bytes: Vec<u8>) -> Result<Self> {
        let limit = limits::MAX_TEXT_BYTES;
        ensure!(bytes.len() as u64 <= limit, "{name} is past the limit of {limit} bytes for a .chet file");
        let unit: Option<fn([u8; 2]) -> u16> = match bytes[..] {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        let text = match unit {
            Some(unit) => {
                let (pairs, rest) = bytes.as_chunks::<2>();
                let text = char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).collect::<Result<String, _>>();
                text.ok().filter(|_| rest.is_empty()).ok_or_else(|| "it starts as UTF-16 but is cut or damaged".into())
            }
            None => String::from_utf8(bytes).map_err(|error| {
                let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
                format!("line {} is not UTF-8", 1 + valid.iter().filter(|&&byte| byte == b'\n').count())
            }),
        };
        let refusal = |why| Diagnostic::new(format!("cannot read {name} as text: {why}"));
        Ok(Self::new(name, text.map_err(|why| refusal(why).help("a .chet file is text; save it as UTF-8"))?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_forms_read_as_the_clean_text() {
        let windows = "\u{feff}// é\r\nfunc\r\n";
        let units = || windows.encode_utf16();
        for bytes in [
            windows.as_bytes().to_vec(),
            units().flat_map(u16::to_le_bytes).collect(),
            units().flat_map(u16::to_be_bytes).collect(),
            units().skip(1).flat_map(u16::to_le_bytes).collect(),
        ] {
            assert_eq!(Source::decode("a", bytes).unwrap().text(), "// é\nfunc\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        let error = Source::decode("a.chet", b"func\n// caf\xe9\n".to_vec()).unwrap_err();
        assert_eq!(error.message(), "cannot read a.chet as text: line 2 is not UTF-8");
    }
}
