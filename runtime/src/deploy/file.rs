//! The container of keys and ciphertexts, as docs/reference/formats.md gives it: a header, then records with chained
//! checksums.
//!
//! The size of each record comes from the program, or has a small limit, so no file can cause a large allocation.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use blake3::{Hash, Hasher};
use chet_backend_heaan::Error;
use chet_ir::{Diagnostic, ErrorKind, Result, bail, ensure, error};
use zeroize::{Zeroize, Zeroizing};

use super::header::{
    CHECKSUM_BYTES, HAS_REFUSAL_LIST, HEADER_BYTES, Header, IS_PREFACE, Kind, MAX_PREFACE_BYTES, VERSION, WITH_BINDING,
    WITH_FLAGS,
};
use super::shapes::Shapes;
use crate::params::refusal;

const MAGIC: [u8; 8] = *b"\x89CHET\r\n\x1a";
const FIELD_BYTES: usize = HEADER_BYTES - CHECKSUM_BYTES;

/// The files of one program.
pub(super) struct Format {
    pub shapes: Shapes,
    pub fingerprint: Hash,
}

/// Hashes a record, after the checksum of all that came before it.
fn hasher_after(checksum: &Hash) -> Zeroizing<Hasher> {
    let mut hasher = Zeroizing::new(Hasher::new());
    hasher.update(checksum.as_bytes());
    hasher
}

pub(super) struct Writer<'a> {
    output: &'a mut dyn Write,
    kind: Kind,
    hasher: Zeroizing<Hasher>,
}

fn unwritable(kind: Kind, why: io::Error) -> Diagnostic {
    why.downcast().unwrap_or_else(|why| error!(Io: "cannot write the {}: {why}", kind.words().0))
}

impl Writer<'_> {
    /// Writes what `fill` gives as one record.
    pub fn record(&mut self, fill: impl FnOnce(&mut dyn Write) -> Result<(), Error>) -> Result<()> {
        fill(self)
            .map_err(|error| if let Error::Io(why) = error { unwritable(self.kind, why) } else { refusal(error) })?;
        let checksum = self.hasher.finalize();
        self.hasher = hasher_after(&checksum);
        let written = self.output.write_all(checksum.as_bytes()).and_then(|()| self.output.flush());
        written.map_err(|why| unwritable(self.kind, why))
    }
}

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.output.write(bytes)?;
        self.hasher.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

pub(super) struct Reader<'a> {
    input: &'a mut dyn Read,
    pub header: Header,
    /// The length that the file must have.
    pub length: u64,
    pub position: u64,
    /// The size of each record that is still to come.
    records: Box<dyn Iterator<Item = u64>>,
    /// The last record, and the checksum of all up to its end.
    record: Vec<u8>,
    checksum: Hash,
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        if self.header.kind == Kind::SecretKey {
            self.record.zeroize();
        }
    }
}

/// Reads until `buffer` has `count` bytes or the input ends.
fn read_up_to(input: &mut dyn Read, kind: Kind, count: u64, buffer: &mut Vec<u8>) -> Result<()> {
    let failed = |why: io::Error| error!(Io: "cannot read the {}: {why}", kind.words().0);
    buffer.clear();
    buffer.try_reserve_exact(count as usize).map_err(|why| failed(why.into()))?;
    input.take(count).read_to_end(buffer).map(drop).map_err(failed)
}

fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

/// Whether a regular file holds a secret key, of any program.
pub fn holds_secret_key(path: &Path) -> bool {
    let mut start = [0; 16];
    let read = path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    read && start[..8] == MAGIC && u32::from_le_bytes(field(&start, 12)) == Kind::SecretKey as u32
}

const COPY_AGAIN: &str = "copy it again, or make it again";

impl Format {
    pub fn write<'a>(&self, header: Header, output: &'a mut dyn Write) -> Result<Writer<'a>> {
        let Header { kind, key, samples, .. } = header;
        let request = header.binding.unwrap_or(header.request);
        let [version, code] = [header.version(), kind as u32 | header.flags()].map(u32::to_le_bytes);
        let [samples, length] = [samples, self.shapes.file_bytes(&header)].map(u64::to_le_bytes);
        let fields =
            [&MAGIC[..], &version, &code, self.fingerprint.as_bytes(), &key, &request, &samples, &length].concat();
        let mut writer = Writer { output, kind, hasher: Zeroizing::new(Hasher::new()) };
        writer.record(|bytes| Ok(bytes.write_all(&fields)?)).map(|()| writer)
    }

    /// Reads and checks a header. Either kind of request will do for the other.
    pub fn read<'a>(&self, wanted: Kind, input: &'a mut dyn Read) -> Result<Reader<'a>> {
        let mut bytes = Vec::new();
        read_up_to(input, wanted, HEADER_BYTES as u64, &mut bytes)?;
        let header = self.parse_header(wanted, &bytes).map_err(|error| error.of(ErrorKind::Mismatch))?;
        let refusal_list_bytes = self.shapes.refusal_list_bytes(header.kind);
        let refusal_list = (0..self.shapes.refusal_list_records(&header)).map(move |_| refusal_list_bytes);
        let rounds = self.shapes.records(header.kind).into_iter().cycle();
        Ok(Reader {
            input,
            header,
            length: self.shapes.file_bytes(&header),
            position: HEADER_BYTES as u64,
            records: Box::new(header.preface_bytes.into_iter().chain(refusal_list).chain(rounds)),
            record: Vec::new(),
            checksum: blake3::hash(&bytes[..FIELD_BYTES]),
        })
    }

    fn parse_header(&self, wanted: Kind, bytes: &[u8]) -> Result<Header> {
        let (noun, maker) = wanted.words();
        ensure!(!bytes.is_empty(), "the {noun} is empty"; help: "{maker} writes one");
        ensure!(bytes.iter().zip(MAGIC).all(|(a, b)| *a == b), "this is not a {noun}: it does not begin as CHET's key and ciphertext files do";
            help: "give the file that {maker} wrote, copied as binary and not as text");
        ensure!(bytes.len() == HEADER_BYTES, "the {noun} is truncated: it ends in its header, after {} bytes", bytes.len(); help: "{COPY_AGAIN}");
        let [version, code] = [8, 12].map(|at| u32::from_le_bytes(field(bytes, at)));
        let [samples, stated] = [80, 88].map(|at| u64::from_le_bytes(field(bytes, at)));
        let intact = blake3::hash(&bytes[..FIELD_BYTES]) == bytes[FIELD_BYTES..];
        ensure!(version <= VERSION, "the {noun} has the newer format version {version}, and this release reads up to {VERSION}";
            help: "upgrade CHET{}", if intact { "" } else { "; if it came from this release, it is damaged" });
        ensure!(intact, "the {noun} is damaged: the checksum of its header does not match"; help: "{COPY_AGAIN}");
        let flags = if version >= WITH_FLAGS { code & wanted.flags() } else { 0 };
        let Some(kind) = Kind::ALL.into_iter().find(|&kind| version > 0 && kind as u32 | flags == code) else {
            bail!("the {noun} is damaged: format version {version} has no kind {code}"; help: "{COPY_AGAIN}")
        };
        ensure!(kind.words() == wanted.words(), "wrong kind of file: this is a {}, and a {noun} is needed", kind.words().0;
            help: "give the file that {maker} wrote");
        ensure!(self.fingerprint == bytes[16..48], "wrong program: the {noun} was made for another program, or another compilation of it";
            help: "use the client file that was emitted with the server's program, and keys made from that file");
        let record_bytes = stated.saturating_sub((HEADER_BYTES + CHECKSUM_BYTES) as u64).min(MAX_PREFACE_BYTES);
        let preface_bytes = (flags & IS_PREFACE != 0).then_some(record_bytes);
        let has_refusal_list = flags & HAS_REFUSAL_LIST != 0;
        let request = field(bytes, 64);
        let binding = (kind == Kind::SecretKey && version >= WITH_BINDING).then_some(request);
        let header = Header { kind, key: field(bytes, 48), request, binding, samples, has_refusal_list, preface_bytes };
        let length = self.shapes.file_bytes(&header);
        ensure!(stated == length && length < u64::MAX && kind.has_samples() == (samples > 0),
            "the {noun} has a false length: its header states {stated} bytes and {samples} samples, which does not fit this program";
            help: "make it again with {maker}");
        Ok(header)
    }
}

/// Reads and checks a file's header, and gives the file back whole.
pub(super) fn peek_header<R: Read>(format: &Format, kind: Kind, mut input: R) -> Result<(Header, impl Read + use<R>)> {
    let mut bytes = Vec::new();
    read_up_to(&mut input, kind, HEADER_BYTES as u64, &mut bytes)?;
    let header = format.read(kind, &mut &bytes[..])?.header;
    Ok((header, io::Cursor::new(bytes).chain(input)))
}

impl Reader<'_> {
    /// Checks that the file has `found` bytes.
    pub fn check_length(&self, found: u64) -> Result<()> {
        let (noun, length) = (self.header.kind.words().0, self.length);
        ensure!(found >= length, Mismatch: "the {noun} is truncated: it ends after {found} of its {length} bytes"; help: "{COPY_AGAIN}");
        ensure!(found == length, Mismatch: "the {noun} goes on past its {length} bytes"; help: "{COPY_AGAIN}; files cannot be joined");
        Ok(())
    }

    /// Checks the next record, and gives it to `parse`.
    pub fn record<T>(&mut self, parse: impl FnOnce(&[u8]) -> Result<T, Error>) -> Result<T> {
        let (size, start, noun) =
            (self.records.next().unwrap_or(0) as usize, self.position, self.header.kind.words().0);
        read_up_to(self.input, self.header.kind, (size + CHECKSUM_BYTES) as u64, &mut self.record)?;
        self.position += self.record.len() as u64;
        if self.record.len() < size + CHECKSUM_BYTES {
            self.check_length(self.position)?;
        }
        let (record, checksum) = self.record.split_at(size);
        self.checksum = hasher_after(&self.checksum).update(record).finalize();
        ensure!(self.checksum == *checksum, Mismatch: "the {noun} is damaged: the checksum of bytes {start} to {} does not match", self.position;
            help: "{COPY_AGAIN}");
        parse(record).map_err(|error| match error {
            Error::UnreducedResidue { value, modulus, .. } => {
                error!(Mismatch: "the {noun} holds an unreduced residue: {value} is not below {modulus}")
                    .help(format!("make it again with {}", self.header.kind.words().1))
            }
            other => refusal(other),
        })
    }

    /// Checks that nothing follows, and returns the last checksum, which stands for the whole file.
    pub fn finish(self) -> Result<Hash> {
        let mut rest = Vec::new();
        read_up_to(self.input, self.header.kind, 1, &mut rest)?;
        self.check_length(self.position + rest.len() as u64).map(|()| self.checksum)
    }
}
