//! A server behind HTTP, and the client that queries it. docs/reference/server.md gives the routes.
//!
//! One thread of the server moves all bytes, through hyper. Whatever computes runs on others, and is cancelled when its
//! client leaves.

mod body;
mod cache;
mod connection;
mod evaluator;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod key_folder;
mod keys;
mod metrics;
mod patience;
mod remote;
mod reply;
mod retry;
mod routes;
mod service;
mod socket;
mod token;
mod work;

pub(crate) use key_folder::KeyFolder;
pub(crate) use remote::Remote;
pub(crate) use service::{Service, ServiceOptions, Stopper};
pub(crate) use token::token_warning;

/// Takes one line of the server's log.
type Log = fn(&str);
