//! `chet-run microbench`.

use std::path::PathBuf;

use chet_passes::cost::measure;
use clap::Args;

use super::files::{Outputs, check_outputs};
use super::{Stop, terminal};

#[derive(Args)]
pub(super) struct Microbench {
    /// Where the rates go.
    #[arg(short, long, value_name = "FILE.json", default_value = "-")]
    output: PathBuf,
}

impl Microbench {
    pub(super) fn run(&self) -> Result<(), Stop> {
        check_outputs(&[], &[&self.output])?;
        let bar = terminal::bar("measuring", 1);
        let model = measure()?;
        drop(bar);
        let mut outputs = Outputs::default();
        outputs.text(&self.output, &model.to_json())?;
        outputs.finish()
    }
}
