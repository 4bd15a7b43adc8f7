//! The flags that `serve` and `query` share.

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use chet_ir::Result;
use clap::Args;

use super::reading;

/// A token is never a flag's value, since other users of the machine can see those.
#[derive(Args)]
pub(super) struct Token {
    /// A file that holds the bearer token. Default: the variable CHET_TOKEN, if it is set.
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Token {
    pub(super) fn read(&self) -> Result<Option<String>> {
        let Some(path) = &self.token_file else {
            return Ok(std::env::var_os("CHET_TOKEN").map(|token| token.to_string_lossy().trim().into()));
        };
        let mut text = String::new();
        reading(path, |file| file.take(1 << 16).read_to_string(&mut text).map_err(|why| why.to_string().into()))?;
        Ok(Some(text.trim_start_matches('\u{feff}').trim().into()))
    }
}

pub(super) fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, from 0.001 to 10000000")
}
