//! A server behind HTTP, and the client that queries it. docs/deployment.md gives the routes.

mod connection;
mod limits;
mod remote;
mod routes;
mod service;

use chet_ir::{Result, ensure};
pub(crate) use remote::Remote;
pub(crate) use service::{Service, ServiceOptions, Stopper};

/// A token travels in a header, so it is printable ASCII. The error does not show it.
fn check_token(token: &str) -> Result<()> {
    ensure!(!token.is_empty() && token.len() <= 4096 && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "a token is 1 to 4096 printable ASCII characters, with no spaces"; help: "make one with `openssl rand -hex 32`");
    Ok(())
}
