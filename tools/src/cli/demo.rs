//! `chet-run demo`.

use std::time::Instant;

use chet_runtime::{Backend, Options};
use clap::Args;

use super::{Stop, compiling, terminal};
use crate::inspect::Seconds;
use crate::{CompileOptions, Program, Sample};

const MODEL: &[u8] = include_bytes!("../../assets/lenet5-small.onnx");
/// MNIST digits, one class a column.
const DIGITS: &[u8] = include_bytes!("../../assets/digits.png");
const SIDE: u32 = 28;
const MAX_ERROR: f64 = 0.01;

#[derive(Args)]
pub(super) struct Demo {
    /// Which digit to show the model.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(0..=9))]
    digit: u8,
}

/// The digits, row by row.
fn digits() -> Result<Vec<Sample>, String> {
    let sheet = image::load_from_memory(DIGITS).map_err(|why| format!("cannot read the digits: {why}"))?.into_luma8();
    let digit = |at: u32| {
        let pixel = |pixel: u32| sheet.get_pixel(at % 10 * SIDE + pixel % SIDE, at / 10 * SIDE + pixel / SIDE).0[0];
        vec![(0..SIDE * SIDE).map(|at| f64::from(pixel(at)) / 255.0).collect()]
    };
    Ok((0..10 * sheet.height() / SIDE).map(digit).collect())
}

/// Draws an image with one character for two pixels, one above the other.
fn drawing(pixels: &[f64]) -> String {
    let lines = pixels.chunks(2 * SIDE as usize).map(|rows| {
        let (upper, lower) = rows.split_at(SIDE as usize);
        let block = |(upper, lower): (&f64, &f64)| {
            [[' ', '▄'], ['▀', '█']][usize::from(*upper > 0.4)][usize::from(*lower > 0.4)]
        };
        upper.iter().zip(lower).map(block).collect::<String>()
    });
    lines.filter(|line| !line.trim().is_empty()).map(|line| format!("    {}\n", line.trim_end())).collect()
}

fn best(logits: &[f64]) -> usize {
    (0..logits.len()).max_by(|&a, &b| logits[a].total_cmp(&logits[b])).unwrap_or(0)
}

impl Demo {
    pub(super) fn run(&self) -> Result<(), Stop> {
        let mut shown = digits()?;
        let calibration = shown.split_off(10);
        let sample = &shown[usize::from(self.digit)..][..1];
        terminal::print(format_args!(
            "A LeNet classifies this digit from MNIST (LeCun, Cortes and Burges) without seeing it.\n\n{}\n",
            drawing(&sample[0][0])
        ))?;

        let (start, model) = (Instant::now(), Program::from_onnx(MODEL)?);
        let options = CompileOptions::new().calibrate(calibration).max_error(MAX_ERROR);
        let mut module = model.module.clone();
        let context = options.context(&mut module)?;
        compiling::compile(&mut module, &context, None, |_, _, _| {})?;
        let (program, compile_seconds) = (Program::new(module, Vec::new())?, start.elapsed().as_secs_f64());
        program.summary().iter().try_for_each(terminal::print)?;

        let mut options = Options::new(Backend::Ckks);
        options.progress = terminal::progress();
        let run = chet_runtime::run(&program.module, sample, &options)?;
        let clear = chet_runtime::run(&model.module, sample, &Options::new(Backend::Plain))?;
        let (got, clear) = (&run.outputs[0][0], &clear.outputs[0][0]);
        let error = got.iter().zip(clear).fold(0.0, |worst: f64, (got, clear)| worst.max((got - clear).abs()));
        let row = |logits: &[f64]| logits.iter().map(|logit| format!("{logit:8.3}")).collect::<String>();
        terminal::print(format_args!(
            "times       compile {}, keys and encoding {}, encrypted evaluation {} (threads: {})\n\n\
             class     {}\nencrypted {}\nclear     {}\n\n\
             prediction  {} (the label is {})\nerror       {error:.4} at most, of {MAX_ERROR} allowed\n",
            Seconds(compile_seconds),
            Seconds(run.setup_seconds),
            Seconds(run.eval_seconds[0]),
            rayon::current_num_threads(),
            (0..got.len()).map(|class| format!("{class:8}")).collect::<String>(),
            row(got),
            row(clear),
            best(got),
            self.digit,
        ))?;
        if error <= MAX_ERROR { Ok(()) } else { Err("the encrypted result is outside its tolerance".to_owned().into()) }
    }
}
