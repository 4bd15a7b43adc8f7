//! What a program will cost, for people and for scripts.

use chet_dialects::hisa::served_program;
use chet_ir::{Diagnostic, ErrorKind};
use chet_passes::cost;
use chet_runtime::{Footprint, Sizes};
use serde_json::{Map, Value};

use crate::{Program, Result, inspect};

/// The rates of a machine, by which layouts and parameters are priced. The default is an AMD Zen 4 core.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CostModel(pub(crate) cost::CostModel);

impl CostModel {
    /// Measures this machine, which should be idle.
    pub fn measure() -> Result<Self> {
        Ok(Self(cost::measure()?))
    }

    /// Reads what [`Self::to_json`] or `chet-run microbench` wrote.
    pub fn from_json(text: &str) -> Result<Self> {
        let refusal = |why| Diagnostic::new(format!("this is not a cost model: {why}")).of(ErrorKind::Options);
        Ok(Self(cost::CostModel::from_json(text).map_err(refusal)?))
    }

    /// The rates as a JSON object.
    pub fn to_json(&self) -> String {
        self.0.to_json()
    }
}

impl Program {
    /// The predicted time of each op, once there are primes to predict from.
    pub(crate) fn op_seconds(&self, rates: &cost::CostModel) -> Option<Vec<f64>> {
        // Parameters that the backend refuses have no price. Running the program says what is wrong with them.
        cost::predict(&self.module, rates).ok()
    }

    pub(crate) fn figures(&self, rates: &cost::CostModel, memory_limit: Option<u64>) -> Map<String, Value> {
        let mut fields = self.summary().map(|summary| summary.fields()).unwrap_or_default();
        if fields.get("key_bytes").is_some_and(Value::is_number) {
            fields.insert("predicted_seconds".into(), self.predicted_seconds(&CostModel(*rates)).into());
        }
        if let Some(footprint) = self.footprint() {
            fields.insert("predicted_peak_bytes".into(), footprint.peak_bytes(memory_limit).into());
            fields.insert("least_peak_bytes".into(), footprint.least_bytes().into());
        }
        fields
    }

    /// The memory of a program that a server can run.
    pub(crate) fn footprint(&self) -> Option<Footprint> {
        let is_served = served_program(&self.module).is_none() && Sizes::of(&self.module).is_ok();
        is_served.then(|| Footprint::of(&self.module).ok())?
    }

    /// The memory that a server needs for one evaluation with one set of keys, on this machine and with its default limit
    /// on encoded weights. It is `None` if the program is not compiled, or is a client file.
    pub fn predicted_peak_bytes(&self) -> Option<u64> {
        self.footprint().map(|footprint| footprint.peak_bytes(None))
    }

    /// The time of one evaluation on one thread, or `None` if the program is not compiled.
    pub fn predicted_seconds(&self, rates: &CostModel) -> Option<f64> {
        self.op_seconds(&rates.0).map(|seconds| seconds.iter().sum())
    }

    /// What `chet-opt --explain` prints: a table by layer, over the parameters and the sizes of keys and requests.
    pub fn explain(&self, rates: &CostModel) -> String {
        inspect::explain(self, self.op_seconds(&rates.0).as_deref())
    }

    /// That table and those figures as a piece of HTML, with no style or script, to stand in another page.
    pub fn explain_html(&self, rates: &CostModel) -> String {
        inspect::html_piece(self, self.op_seconds(&rates.0).as_deref())
    }

    /// What `chet-opt --report` writes: a JSON object, which is empty if the program is not compiled.
    pub fn report(&self, rates: &CostModel) -> String {
        Value::Object(self.figures(&rates.0, None)).to_string()
    }
}
