//! Many samples as one flat array for each input or output, as NumPy and its kind hold them.

use chet_dialects::Endpoint;
use chet_ir::{ErrorKind, ensure};
use chet_runtime::unknown_categories;

use crate::{Array, Inputs, Program, Result, Sample, Session, data};

fn split(arrays: &[Array], inputs: &[Endpoint]) -> chet_ir::Result<Vec<Sample>> {
    ensure!(arrays.len() == inputs.len(), Data: "{} arrays are given for {} inputs", arrays.len(), inputs.len());
    for Array { shape, data } in arrays {
        let size = shape.iter().try_fold(1usize, |size, axis| size.checked_mul(*axis));
        ensure!(size == Some(data.len()), Data: "an array of shape {shape:?} holds {} values", data.len());
    }
    data::split(arrays, inputs, true).map_err(|error| error.of(ErrorKind::Data))
}

fn join(samples: &[Sample], outputs: &[Endpoint]) -> Result<Vec<Array>> {
    Ok(data::join(outputs, samples)?.into_iter().map(|joined| joined.array).collect())
}

impl Program {
    /// Cuts one array for each input into samples, by the rules for a `.npy` file. A value that is not finite is let
    /// through, so that its sample can be refused alone.
    pub fn split_inputs(&self, arrays: &[Array]) -> Result<Inputs> {
        let samples = split(arrays, &self.interface.inputs)?;
        let notices = self.unknown_notices(&samples);
        Ok(Inputs { samples, columns: Vec::new(), notices })
    }

    /// The values that stand for some cells of an input of text. A cell is UTF-8, or all are in one code page.
    ///
    /// A cell is a category if it is spelled so, with its accents composed or not. Any other gives -1, and `None` gives
    /// NaN, which is a missing value. An input that holds no text has no categories.
    pub fn category_values(&self, input: usize, cells: &[Option<&[u8]>]) -> Vec<f64> {
        match self.interface.inputs.get(input).and_then(data::Vocabulary::of) {
            Some(vocabulary) => vocabulary.values(cells.iter().copied()),
            None => cells.iter().map(|cell| cell.map_or(f64::NAN, |_| data::UNKNOWN)).collect(),
        }
    }

    /// Says how many values of these samples are none of their categories, where the model lets such values through.
    /// [`Inputs::notices`] has this already.
    pub fn unknown_notices(&self, samples: &[Sample]) -> Vec<String> {
        unknown_categories(&self.interface.inputs, samples)
    }

    /// One array for each output, with the samples joined along its first axis. A refused sample has -1 in an output of
    /// whole numbers, or `i64::MIN` if -1 could be an answer.
    pub fn join_outputs(&self, outputs: &[Sample]) -> Result<Vec<Array>> {
        join(outputs, &self.interface.outputs)
    }
}

impl Session {
    /// As [`Self::run`], from one array for each input to one for each output.
    ///
    /// ```
    /// use chet::{Array, Backend, Program, RunOptions, Session};
    ///
    /// let program = Program::parse("func @main(%x: tensor<1x2, secret>) { %y = tensor.mul %x, %x return %y }")?;
    /// let session = Session::new(&program, &RunOptions::new().backend(Backend::Plain))?;
    /// let outputs = session.run_arrays(&[Array { shape: vec![2, 2], data: vec![1.0, 2.0, 3.0, 4.0] }])?;
    /// assert_eq!(outputs, [Array { shape: vec![2, 2], data: vec![1.0, 4.0, 9.0, 16.0] }]);
    /// # Ok::<(), chet::Error>(())
    /// ```
    pub fn run_arrays(&self, inputs: &[Array]) -> Result<Vec<Array>> {
        let interface = self.0.interface().clone().without_guards();
        join(&self.run(&split(inputs, &interface.inputs)?)?, &interface.outputs)
    }
}
