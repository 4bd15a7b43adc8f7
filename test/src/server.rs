//! A server that a page of the manual starts in the background.

use std::fs;
use std::path::Path;
use std::process::{Child, Command};
use std::thread;
use std::time::Duration;

use crate::binaries;

/// The address that pages show. Tests run side by side, so each server gets a free port instead.
pub(crate) const SHOWN_ADDRESS: &str = "127.0.0.1:8080";
const POLL: Duration = Duration::from_millis(10);

/// Is killed when dropped.
pub(crate) struct Server {
    process: Child,
    pub address: String,
}

impl Server {
    /// Runs `chet-run` with these arguments, and waits until it listens.
    pub(crate) fn start(arguments: &str, folder: &Path) -> Result<Self, String> {
        let log = tempfile::NamedTempFile::new().map_err(|why| why.to_string())?;
        let mut command = Command::new(binaries::tool("chet-run")?);
        command.args(arguments.replace(SHOWN_ADDRESS, "127.0.0.1:0").split_whitespace()).current_dir(folder);
        let process = log.reopen().and_then(|log| command.stderr(log).spawn()).map_err(|why| why.to_string())?;
        let mut server = Self { process, address: String::new() };
        loop {
            let running = matches!(server.process.try_wait(), Ok(None));
            let said = fs::read_to_string(&log).map_err(|why| why.to_string())?;
            let rest = said.split_once("listening on http://").map(|(_, rest)| rest);
            if let Some((address, _)) = rest.and_then(|rest| rest.split_once('\n')) {
                server.address = address.into();
                return Ok(server);
            }
            if !running {
                return Err(format!("chet-run {arguments}\nthe server did not start\n{said}"));
            }
            thread::sleep(POLL);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}
