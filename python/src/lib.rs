//! `chet._native`: the `chet` crate as Python objects. `package/chet` builds the documented interface on it, and
//! `_native.pyi` there gives its types.
#![cfg(feature = "extension")]

mod arrays;
mod client;
mod failure;
mod files;
mod job;
mod program;
mod server;

#[pyo3::pymodule]
mod _native {
    use std::ffi::OsString;
    use std::path::PathBuf;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::client::{Client, Remote, encrypt_public};
    #[pymodule_export]
    use crate::job::set_threads;
    #[pymodule_export]
    use crate::program::{Program, Session, measure_cost_model};
    #[pymodule_export]
    use crate::server::{EvalKeys, Server};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pyfunction]
    fn holds_secret_key(path: PathBuf) -> bool {
        chet::SecretKey::is_in(path)
    }

    #[pyfunction]
    fn chet_opt(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| chet::cli::chet_opt(arguments))
    }

    #[pyfunction]
    fn chet_run(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| chet::cli::chet_run(arguments))
    }
}
