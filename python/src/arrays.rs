//! Arrays, which cross as a shape and the bytes of their doubles. That needs neither NumPy's C interface nor the
//! buffer protocol, which the stable ABI lacks before Python 3.11.

use std::borrow::Cow;
use std::path::PathBuf;

use chet::{Answers, Array, Inputs, Sample};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::failure::{Outcome, Refused, refused};

/// An array as Python gives it.
pub type Given = (Vec<usize>, PyBackedBytes);

pub fn array((shape, bytes): Given) -> Array {
    Array { shape, data: bytes.as_chunks().0.iter().map(|&value| f64::from_ne_bytes(value)).collect() }
}

/// Samples as Python gives them: one array for each input, or a data file.
#[derive(FromPyObject)]
pub enum Samples {
    Arrays(Vec<Given>),
    File(PathBuf),
}

impl Samples {
    pub fn read(self, program: &chet::Program, keep_going: bool) -> Outcome<Inputs> {
        Ok(match self {
            Self::Arrays(arrays) => program.split_inputs(&arrays.into_iter().map(array).collect::<Vec<_>>())?,
            Self::File(path) if keep_going => program.read_inputs_keep_going(path)?,
            Self::File(path) => program.read_inputs(path)?,
        })
    }
}

/// What a call gives, with the refusals and the notices that the user is to be told of.
pub type Told<T> = (T, Vec<Refused>, Vec<String>);

/// One array for each output. PyO3 makes `bytes` of a `Cow`.
pub type Outputs = Vec<(Vec<usize>, Cow<'static, [u8]>)>;

/// The outputs of each sample, from a call that keeps going or from one that does not.
pub struct Results(Vec<Sample>, Vec<Refused>);

impl From<Answers> for Results {
    fn from(answers: Answers) -> Self {
        Self(answers.outputs, refused(&answers.refused))
    }
}

impl From<Vec<Sample>> for Results {
    fn from(outputs: Vec<Sample>) -> Self {
        Self(outputs, Vec::new())
    }
}

pub fn outputs(program: &chet::Program, results: Results, notices: Vec<String>) -> Outcome<Told<Outputs>> {
    let Results(samples, refusals) = results;
    let bytes = |array: Array| (array.shape, array.data.iter().flat_map(|value| value.to_ne_bytes()).collect());
    Ok((program.join_outputs(&samples)?.into_iter().map(bytes).collect(), refusals, notices))
}
