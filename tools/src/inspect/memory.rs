//! What `--explain` says of a server's memory.

use super::Bytes;
use crate::Program;

/// A sentence, if the program can run under encryption.
pub(super) fn sentence(program: &Program) -> Option<String> {
    let footprint = program.footprint()?;
    let mut sentence = format!("about {} on the server", Bytes(footprint.peak_bytes(None)));
    if footprint.least_bytes() < footprint.peak_bytes(None) {
        sentence += &format!("; {} if weights are encoded at each use", Bytes(footprint.least_bytes()));
    }
    if footprint.most_bytes() > footprint.peak_bytes(None) {
        sentence += &format!("; {} would keep them all encoded", Bytes(footprint.most_bytes()));
    }
    Some(sentence)
}
