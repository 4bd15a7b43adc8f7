//! A server within the process of the `http` fuzz target.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use chet_runtime::Server;

use super::{Service, ServiceOptions};
use crate::{Program, Result};

/// Serves a program on a free port of loopback, with no log, until the process ends. Returns the address.
///
/// A silent client is dropped after `timeout`, which may be shorter than `chet-run serve` allows.
pub fn serve_for_fuzzing(program: &Program, token: &str, timeout: Duration) -> Result<SocketAddr> {
    let server = Server::new(&program.module)?;
    let token = Some(token.into());
    let options = ServiceOptions { token, key_cache: Some(2), key_folder: None, queue: 2, max_request: None, timeout };
    let service = Service::bind((Ipv4Addr::LOCALHOST, 0).into(), options)?;
    let address = service.address;
    std::thread::spawn(move || service.run(|| Ok(server), |_| {}).expect("the server runs"));
    Ok(address)
}
