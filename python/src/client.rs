//! The side that has the secret key.

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chet::SecretKey;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::arrays::{Outputs, Samples, Told, outputs};
use crate::failure::{Outcome, refused};
use crate::files::{Secret, Source, WipedBytes, failed, written};
use crate::job;
use crate::program::Program;

struct Keyed {
    program: Arc<chet::Program>,
    client: chet::Client,
    secret: SecretKey,
}

#[pyclass(frozen, module = "chet._native")]
pub struct Client(Arc<Keyed>);

impl Client {
    fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Keyed) -> Outcome<T> + Send + 'static,
    ) -> PyResult<T> {
        let keyed = self.0.clone();
        job::run(py, move || work(&keyed))
    }
}

#[pymethods]
impl Client {
    #[new]
    fn new(
        py: Python<'_>,
        program: &Program,
        secret_key: Option<&Bound<'_, PyAny>>,
        min_security: u32,
        round_to: Option<f64>,
    ) -> PyResult<Self> {
        let program = program.0.clone();
        let secret_key = secret_key.map(Secret::of).transpose()?;
        job::run(py, move || {
            let mut client = chet::Client::new(&program)?.with_progress(job::progress());
            client.require_security(min_security)?;
            if let Some(step) = round_to {
                client.round_to(step)?;
            }
            let secret = match secret_key {
                Some(secret) => secret.read(&client)?,
                None => client.generate_secret_key()?,
            };
            Ok(Self(Arc::new(Keyed { program, client, secret })))
        })
    }

    fn secret_key<'py>(&self, py: Python<'py>) -> Outcome<Bound<'py, PyBytes>> {
        let mut bytes = WipedBytes::default();
        self.0.client.write_secret_key(&self.0.secret, &mut bytes)?;
        Ok(PyBytes::new(py, &bytes.0))
    }

    /// The file is not buffered, so that the key leaves no copy.
    fn write_secret_key(&self, path: PathBuf) -> Outcome<()> {
        let file = File::create(&path).map_err(|why| failed("write", &path, why))?;
        Ok(self.0.client.write_secret_key(&self.0.secret, file)?)
    }

    fn public_key(&self, py: Python<'_>) -> PyResult<Vec<u8>> {
        self.run(py, |keyed| written(|bytes| keyed.client.write_public_key(&keyed.secret, bytes)))
    }

    fn eval_keys(&self, py: Python<'_>) -> PyResult<Vec<u8>> {
        self.run(py, |keyed| written(|bytes| keyed.client.write_eval_keys(&keyed.secret, bytes)))
    }

    fn write_eval_keys(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        let file = File::create(&path).map_err(|why| failed("write", &path, why))?;
        self.run(py, |keyed| Ok(keyed.client.write_eval_keys(&keyed.secret, BufWriter::new(file))?))
    }

    fn encrypt(&self, py: Python<'_>, samples: Samples, keep_going: bool) -> PyResult<Told<Vec<u8>>> {
        self.run(py, move |Keyed { program, client, secret }| {
            let inputs = samples.read(program, keep_going)?;
            let mut request = Vec::new();
            let refusals = if keep_going {
                client.encrypt_keep_going(secret, &inputs.samples, &mut request)?
            } else {
                client.encrypt(secret, &inputs.samples, &mut request).map(|()| Vec::new())?
            };
            Ok((request, refused(&refusals), inputs.notices))
        })
    }

    fn decrypt(
        &self,
        py: Python<'_>,
        response: Source,
        request: Option<Source>,
        keep_going: bool,
    ) -> PyResult<Told<Outputs>> {
        self.run(py, move |Keyed { program, client, secret }| {
            let mut response = response.open()?;
            if let Some(request) = request {
                response = Box::new(client.check_response(request.open()?, response)?);
            }
            let answers = if keep_going {
                client.decrypt_keep_going(secret, response)?.into()
            } else {
                client.decrypt(secret, response)?.into()
            };
            outputs(program, answers, Vec::new())
        })
    }

    fn made_by(&self, py: Python<'_>, response: Source) -> PyResult<String> {
        self.run(py, |keyed| Ok(keyed.client.decrypt_keep_going(&keyed.secret, response.open()?)?.programs.concat()))
    }

    fn query(
        &self,
        py: Python<'_>,
        remote: &Remote,
        eval_keys: PathBuf,
        samples: Samples,
        keep_going: bool,
    ) -> PyResult<Told<Outputs>> {
        let remote = remote.0.clone();
        self.run(py, move |Keyed { program, client, secret }| {
            let inputs = samples.read(program, keep_going)?;
            let answers = if keep_going {
                client.query_keep_going(&remote, secret, eval_keys, &inputs.samples)?.into()
            } else {
                client.query(&remote, secret, eval_keys, &inputs.samples)?.into()
            };
            outputs(program, answers, inputs.notices)
        })
    }
}

#[pyfunction]
pub fn encrypt_public(
    py: Python<'_>,
    program: &Program,
    public_key: Source,
    samples: Samples,
    keep_going: bool,
) -> PyResult<Told<Vec<u8>>> {
    let program = program.0.clone();
    job::run(py, move || {
        let client = chet::Client::new(&program)?.with_progress(job::progress());
        let public = client.read_public_key(public_key.open()?)?;
        let inputs = samples.read(&program, keep_going)?;
        let mut request = Vec::new();
        let refusals = if keep_going {
            client.encrypt_public_keep_going(&public, &inputs.samples, &mut request)?
        } else {
            client.encrypt_public(&public, &inputs.samples, &mut request).map(|()| Vec::new())?
        };
        Ok((request, refused(&refusals), inputs.notices))
    })
}

#[pyclass(frozen, module = "chet._native")]
pub struct Remote(Arc<chet::Remote>);

#[pymethods]
impl Remote {
    #[new]
    fn new(url: &str, token: Option<&str>, timeout: Duration) -> Outcome<Self> {
        Ok(Self(Arc::new(chet::Remote::new(url, token, timeout)?)))
    }

    fn warnings(&self) -> Vec<String> {
        self.0.warnings()
    }
}
