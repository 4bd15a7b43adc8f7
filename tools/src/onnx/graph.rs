//! Imports a whole model: walks it, checks what the walk has assumed, and cuts it between the server and the client.

use std::path::Path;

use chet_dialects::{Module, Rewriter};
use chet_ir::Result;

use super::builder::Builder;
use super::decryptor::Decryptor;
use super::masks::Masks;
use super::options::ImportOptions;
use super::ports::Ports;
use super::proto::Model;
use super::walk::{Job, Walk};
use super::{batch, demand, encoding, exact, symbolic};
use crate::data::quoted;

/// An imported model.
#[derive(Debug)]
pub struct Imported {
    /// The verified module, in the `tensor` dialect.
    pub module: Module,
    /// What the user should know of how the model was read, one sentence each.
    pub notices: Vec<String>,
}

pub(super) fn import<'a>(
    model: &'a Model<'a>,
    folder: Option<&'a Path>,
    options: &'a ImportOptions,
) -> Result<Imported> {
    let ports = Ports::of(&model.graph, options)?;
    let masks = Masks::of(&model.graph, &ports)?;
    let job = |is_exact| Job { model, folder, options, ports: &ports, masks: masks.clone(), is_exact };
    exact::where_needed(&model.graph, |is_exact| import_job(job(is_exact)))
}

fn import_job(mut job: Job<'_>) -> Result<Imported> {
    let Job { options, ports, .. } = job;
    let mut walk = Walk::through(&job, 1)?;
    while walk.refusals.is_empty() && !job.masks.confirm(&walk.builder.masks) {
        walk = Walk::through(&job, 1)?;
    }
    if let Some(batch) = symbolic::batch_name(&ports.inputs, options).filter(|_| walk.refusals.is_empty())
        && let Some(title) = batch::mixing_node(&job, &walk)?
    {
        walk.refusals.add(&title, symbolic::mixing(&batch));
    }
    let Walk { mut builder, mut refusals, outputs, .. } = walk;
    let decryptor = Decryptor::new(&builder, options.last_step_on_server, &mut refusals);
    refusals.check()?;

    for (name, output) in ports.outputs.iter().zip(outputs) {
        let result = decryptor.output(&mut builder, name, output.item);
        builder.module.results.push(result.map_err(|why| why.context(&format!("output {}", quoted(name))))?);
    }
    for (&input, &padding) in &builder.masks.paddings {
        builder.module.args[input].1.padding = Some(padding);
    }
    encoding::encode_inputs(&mut builder, &ports.texts())?;
    builder.module.args[0].1.fixed = ports.records();
    let module = without_dead_ops(&builder);
    module.verify()?;
    Ok(Imported { module, notices: builder.notices })
}

fn without_dead_ops(builder: &Builder<'_>) -> Module {
    let module = &builder.module;
    let live = demand::live_values(builder, &[]);
    let mut rewriter = Rewriter::new(module);
    module.ops.iter().filter(|op| live[op.results[0].index()]).for_each(|op| rewriter.keep(op));
    rewriter.finish()
}
