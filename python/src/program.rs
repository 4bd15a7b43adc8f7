//! Programs, and sessions that run them in this process.

use std::path::PathBuf;
use std::sync::Arc;

use chet::{Backend, CompileOptions, CostModel, ErrorKind, ImportOptions, RunOptions, TensorInfo};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::arrays::{Given, Outputs, Samples, Told, array, outputs};
use crate::failure::{Failure, Outcome};
use crate::files::Source;
use crate::job;

#[pyclass(frozen, module = "chet._native")]
pub struct Program(pub Arc<chet::Program>);

/// The fields of `chet.Tensor`.
#[derive(IntoPyObject)]
struct Tensor {
    name: String,
    shape: Vec<usize>,
    columns: Vec<String>,
    categories: Vec<String>,
    classes: Vec<String>,
    whole: bool,
    unread: Vec<usize>,
}

impl From<TensorInfo> for Tensor {
    fn from(TensorInfo { name, shape, columns, categories, classes, whole, unread, .. }: TensorInfo) -> Self {
        Self { name, shape, columns, categories, classes, whole, unread }
    }
}

/// The arguments of `chet.compile` that tell how to read a model.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Importing {
    sizes: Vec<(String, usize)>,
    fix: Vec<(String, Given)>,
    only_output: Vec<String>,
    last_step_on_server: bool,
}

impl From<Importing> for ImportOptions {
    fn from(given: Importing) -> Self {
        let options = Self::new().last_step_on_server(given.last_step_on_server);
        let options = given.sizes.iter().fold(options, |options, (name, size)| options.size(name, *size));
        let options = given.only_output.iter().fold(options, |options, name| options.only_output(name));
        given.fix.into_iter().fold(options, |options, (name, value)| options.fix(&name, array(value)))
    }
}

fn cost_model(json: Option<&str>) -> Outcome<CostModel> {
    Ok(json.map(CostModel::from_json).transpose()?.unwrap_or_default())
}

#[pyfunction]
pub fn measure_cost_model(py: Python<'_>) -> PyResult<String> {
    job::run(py, || Ok(CostModel::measure()?.to_json()))
}

impl Program {
    fn made_by(py: Python<'_>, make: impl FnOnce() -> Outcome<chet::Program> + Send + 'static) -> PyResult<Self> {
        job::run(py, make).map(|program| Self(Arc::new(program)))
    }
}

#[pymethods]
impl Program {
    /// Reads a file, or the bytes of an ONNX model.
    #[new]
    #[pyo3(signature = (source, options = None))]
    fn new(py: Python<'_>, source: Source, options: Option<Importing>) -> PyResult<Self> {
        let options = options.map(ImportOptions::from).unwrap_or_default();
        Self::made_by(py, move || match source {
            Source::Bytes(bytes) => Ok(chet::Program::from_onnx_with(&bytes, &options)?),
            Source::File(path) => Ok(chet::Program::load_with(path, &options)?),
        })
    }

    fn compile(
        &self,
        py: Python<'_>,
        samples: Option<Samples>,
        mut columns: Vec<String>,
        settings: Vec<(String, String)>,
        rates: Option<&str>,
        client: Option<&Self>,
    ) -> PyResult<(Self, Vec<String>)> {
        let model = self.0.clone();
        let options = CompileOptions::new().cost_model(cost_model(rates)?).progress(job::progress());
        let options = client.into_iter().fold(options, |options, client| options.keep_client(&client.0));
        let mut options = settings.iter().fold(options, |options, (name, value)| options.set(name, value));
        job::run(py, move || {
            let mut notices = Vec::new();
            if let Some(samples) = samples {
                let inputs = samples.read(&model, false)?;
                notices = inputs.notices;
                columns.extend(inputs.columns);
                options = options.calibrate(inputs.samples).columns(columns);
            }
            Ok((Self(Arc::new(model.compile(&options)?)), notices))
        })
    }

    fn client(&self, py: Python<'_>) -> PyResult<Self> {
        let program = self.0.clone();
        Self::made_by(py, move || Ok(program.client()?))
    }

    /// Ctrl-C waits for this, so that no file appears after the call has ended.
    fn save(&self, py: Python<'_>, path: PathBuf) -> Outcome<()> {
        Ok(py.detach(|| self.0.save(path))?)
    }

    fn notices(&self) -> Vec<String> {
        self.0.notices().into()
    }

    fn inputs(&self) -> Vec<Tensor> {
        self.0.inputs().into_iter().map(Tensor::from).collect()
    }

    fn outputs(&self) -> Vec<Tensor> {
        self.0.outputs().into_iter().map(Tensor::from).collect()
    }

    fn match_columns(&self, names: Vec<String>) -> Outcome<Option<Vec<usize>>> {
        Ok(self.0.match_columns(&names)?)
    }

    fn category_values(&self, input: usize, cells: Vec<Option<PyBackedBytes>>) -> Vec<f64> {
        self.0.category_values(input, &cells.iter().map(Option::as_deref).collect::<Vec<_>>())
    }

    fn fixed_inputs(&self) -> Vec<String> {
        self.0.fixed_inputs()
    }

    fn check_fixed(&self, name: &str, values: Given) -> Outcome<()> {
        Ok(self.0.check_fixed(name, &array(values).data)?)
    }

    fn report(&self, py: Python<'_>, rates: Option<&str>) -> Outcome<String> {
        let rates = cost_model(rates)?;
        Ok(py.detach(|| self.0.report(&rates)))
    }

    fn explain(&self, py: Python<'_>, rates: Option<&str>, html: bool) -> Outcome<String> {
        let rates = cost_model(rates)?;
        Ok(py.detach(|| if html { self.0.explain_html(&rates) } else { self.0.explain(&rates) }))
    }
}

pub fn run_options(memory_limit: Option<u64>) -> RunOptions {
    memory_limit.into_iter().fold(RunOptions::new().progress(job::progress()), RunOptions::memory_limit)
}

#[pyclass(frozen, module = "chet._native")]
pub struct Session {
    program: Arc<chet::Program>,
    session: Arc<chet::Session>,
}

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python<'_>, program: &Program, backend: &str) -> PyResult<Self> {
        let backend = match backend {
            "ckks" => Backend::Ckks,
            "noise" => Backend::Noise,
            "plain" => Backend::Plain,
            other => {
                let message = format!("there is no backend {other:?}; choose \"ckks\", \"noise\" or \"plain\"");
                return Err(Failure::new(ErrorKind::Options, message).into());
            }
        };
        let program = program.0.clone();
        job::run(py, move || {
            let session = chet::Session::new(&program, &run_options(None).backend(backend))?;
            Ok(Self { program, session: Arc::new(session) })
        })
    }

    fn run(&self, py: Python<'_>, samples: Samples, keep_going: bool) -> PyResult<Told<Outputs>> {
        let program = self.program.clone();
        let session = self.session.clone();
        job::run(py, move || {
            let inputs = samples.read(&program, keep_going)?;
            let answers = if keep_going {
                session.run_keep_going(&inputs.samples)?.into()
            } else {
                session.run(&inputs.samples)?.into()
            };
            outputs(&program, answers, inputs.notices)
        })
    }
}
