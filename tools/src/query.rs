//! Querying a server over HTTP.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use chet_ir::ErrorKind;
use chet_runtime::screen;

use crate::error::{complete, forbid};
use crate::{Answers, Client, Result, Sample, SecretKey, http};

/// A server that `chet-run serve` runs. Its token is never printed.
pub struct Remote(http::Remote);

impl Remote {
    /// The server at `url`, such as `http://127.0.0.1:8080`. An `https` one needs the feature `tls`. Nothing is sent yet.
    ///
    /// Each request may wait `timeout` for its response, and as long again while the server is busy.
    pub fn new(url: &str, token: Option<&str>, timeout: Duration) -> Result<Self> {
        Ok(Self(http::Remote::new(url, token, timeout).map_err(|error| error.of(ErrorKind::Options))?))
    }

    /// Whether the token could be guessed, or would travel in the clear. Show these to the user.
    pub fn warnings(&self) -> Vec<String> {
        self.0.warnings()
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote").finish_non_exhaustive()
    }
}

impl Client {
    /// Encrypts the samples, has the server evaluate them, and decrypts. The file `eval_keys` is sent if the server
    /// lacks it. If samples are refused, the error [names them all](crate::Error::refused).
    pub fn query(
        &self,
        server: &Remote,
        secret: &SecretKey,
        eval_keys: impl AsRef<Path>,
        samples: &[Sample],
    ) -> Result<Vec<Sample>> {
        forbid(screen(self.0.interface(), samples)?, samples.len())?;
        complete(self.query_keep_going(server, secret, eval_keys, samples)?)
    }

    /// As [`Self::query`], and answers the samples that are not refused.
    pub fn query_keep_going(
        &self,
        server: &Remote,
        secret: &SecretKey,
        eval_keys: impl AsRef<Path>,
        samples: &[Sample],
    ) -> Result<Answers> {
        Ok(server.0.query(&self.0, &secret.0, eval_keys.as_ref(), samples, &self.1.0)?.answers)
    }
}
