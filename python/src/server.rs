//! The side that has the weights.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::files::{Source, written};
use crate::job;
use crate::program::{Program, run_options};

#[pyclass(frozen, module = "chet._native")]
pub struct Server(Arc<chet::Server>);

#[pyclass(frozen, module = "chet._native")]
pub struct EvalKeys(Arc<chet::EvalKeys>);

#[pymethods]
impl Server {
    #[new]
    fn new(py: Python<'_>, program: &Program, memory_limit: Option<u64>) -> PyResult<Self> {
        let program = program.0.clone();
        job::run(py, move || Ok(Self(Arc::new(chet::Server::new(&program, &run_options(memory_limit))?))))
    }

    fn load_keys(&self, py: Python<'_>, keys: Source) -> PyResult<EvalKeys> {
        let server = self.0.clone();
        job::run(py, move || Ok(EvalKeys(Arc::new(server.read_eval_keys(keys.open()?)?))))
    }

    fn evaluate(&self, py: Python<'_>, keys: &EvalKeys, request: Source) -> PyResult<Vec<u8>> {
        let server = self.0.clone();
        let keys = keys.0.clone();
        job::run(py, move || {
            let request = request.open()?;
            written(|response| server.evaluate(&keys, request, response))
        })
    }
}
