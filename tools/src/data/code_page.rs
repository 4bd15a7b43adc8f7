//! Finds the code page of text that is not Unicode.
//!
//! A table has too few letters for a detector to be sure. But the program knows the words that it expects, and the code
//! page that spells the most of them is the right one. The detector decides only what those leave open.

use std::borrow::Cow;
use std::collections::HashSet;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::Encoding;
use indexmap::IndexSet;
use oem_cp::code_table::{DECODING_TABLE_CP437, DECODING_TABLE_CP850, DECODING_TABLE_CP852};

use super::cells::is_number;
use super::words::composed;

/// The distinct fragments of a file that are looked at, and the bytes of each. That bounds the time.
const MAX_FRAGMENTS: usize = 4096;
const MAX_FRAGMENT_BYTES: usize = 256;

/// The code pages in which spreadsheets save, by their WHATWG labels. The most common come first.
const LABELS: &str = "windows-1252 windows-1250 windows-1251 windows-1254 windows-1253 windows-1257 windows-1255 \
    windows-1256 windows-1258 windows-874 shift_jis gb18030 euc-kr big5 euc-jp macintosh x-mac-cyrillic iso-8859-15 \
    iso-8859-2 iso-8859-5 iso-8859-7 iso-8859-13 iso-8859-16 iso-8859-3 iso-8859-4 iso-8859-6 iso-8859-8 iso-8859-10 \
    iso-8859-14 koi8-r koi8-u ibm866";

/// What Excel's "CSV (MS-DOS)" is in, where WHATWG has no label for it.
static DOS: [CodePage; 3] = [
    CodePage::Dos("IBM850", &DECODING_TABLE_CP850),
    CodePage::Dos("IBM437", &DECODING_TABLE_CP437),
    CodePage::Dos("IBM852", &DECODING_TABLE_CP852),
];

#[derive(Clone, Copy)]
enum CodePage {
    Whatwg(&'static Encoding),
    /// Its name, and its upper half.
    Dos(&'static str, &'static [char; 128]),
}

impl CodePage {
    fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        match self {
            Self::Whatwg(encoding) => encoding.decode_without_bom_handling(bytes).0,
            Self::Dos(_, table) => oem_cp::decode_string_complete_table(bytes, table).into(),
        }
    }
}

/// Whether a byte ends a fragment. No code page has one of these inside a character.
fn is_break(byte: u8) -> bool {
    byte < b'0' || byte == b';'
}

/// The parts of a text that a code page could misspell.
fn fragments(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == '|' || u8::try_from(c).is_ok_and(is_break)).filter(|part| !part.is_ascii())
}

/// Decodes the parts of one text, such as its lines.
pub(super) struct Decoder {
    code_page: CodePage,
    expected: HashSet<String>,
}

impl Decoder {
    /// The decoder for these parts, which are likely to hold some of the `expected` words.
    pub fn detect<'a>(parts: impl Iterator<Item = &'a [u8]>, expected: &[&str]) -> Self {
        let legacy = parts.filter(|part| str::from_utf8(part).is_err());
        let mut found = IndexSet::new();
        for fragment in legacy.flat_map(|part| part.split(|&byte| is_break(byte))).filter(|own| !own.is_ascii()) {
            found.insert(&fragment[..fragment.len().min(MAX_FRAGMENT_BYTES)]);
            if found.len() == MAX_FRAGMENTS {
                break;
            }
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        for fragment in &found {
            detector.feed(fragment, false);
            detector.feed(b" ", false);
        }
        detector.feed(&[], true);
        let guess = CodePage::Whatwg(detector.guess(None, Utf8Detection::Deny));

        let expected = expected.iter().flat_map(|word| fragments(word)).map(|part| composed(part).into_owned());
        let mut this = Self { code_page: guess, expected: expected.collect() };
        let score =
            |code_page: CodePage| -> usize { found.iter().map(|own| this.matches(&code_page.decode(own))).sum() };
        let labelled = LABELS.split_whitespace().filter_map(|label| Encoding::for_label(label.as_bytes()));
        let candidates = [guess].into_iter().chain(labelled.map(CodePage::Whatwg)).chain(DOS);
        this.code_page = candidates.min_by_key(|&code_page| std::cmp::Reverse(score(code_page))).unwrap_or(guess);
        this
    }

    /// How many fragments of a text are expected, or are numbers, whose spaces and signs differ too.
    fn matches(&self, text: &str) -> usize {
        fragments(text).filter(|part| self.expected.contains(&*composed(part)) || is_number(part)).count()
    }

    pub fn name(&self) -> &'static str {
        match self.code_page {
            CodePage::Whatwg(encoding) => encoding.name(),
            CodePage::Dos(name, _) => name,
        }
    }

    /// A part may be UTF-8 where others are not, as in files that were joined. It may also be so by chance.
    pub fn decode<'a>(&self, part: &'a [u8]) -> Cow<'a, str> {
        let legacy = self.code_page.decode(part);
        match str::from_utf8(part) {
            Ok(text) if text.is_ascii() || self.matches(text) >= self.matches(&legacy) => text.into(),
            _ => legacy,
        }
    }
}
