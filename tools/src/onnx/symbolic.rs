//! Sizes that a model leaves open. A symbolic first axis is taken for a batch, which [`batch`](super::batch) checks.

use chet_ir::{Diagnostic, Result, bail, ensure};

use super::options::ImportOptions;
use super::proto::{Dimension, ValueInfo};
use crate::data::{quoted, quoted_list};

fn symbol<'a>(input: &ValueInfo<'a>, axis: usize) -> Option<&'a str> {
    match input.shape.as_ref()?.get(axis)? {
        Dimension::Symbolic(symbol) => Some(symbol),
        Dimension::Fixed(_) => None,
    }
}

fn open_axes(input: &ValueInfo<'_>) -> Vec<usize> {
    (0..input.shape.as_ref().map_or(0, Vec::len)).filter(|&axis| symbol(input, axis).is_some()).collect()
}

fn place(input: &ValueInfo<'_>, axis: usize) -> String {
    format!("{}:{axis}", input.name)
}

/// What advice calls an open axis. Exporters write one mark, such as `?` or `None`, on axes that have nothing in common,
/// so a symbol serves only if it is a plain word that no other axis of the input has.
fn advised_name(input: &ValueInfo<'_>, axis: usize) -> String {
    let own = symbol(input, axis).unwrap_or_default();
    let is_word = !own.is_empty() && own != "None" && own.chars().all(|c| c.is_alphanumeric() || c == '_');
    let is_unique = open_axes(input).into_iter().filter(|&other| symbol(input, other) == Some(own)).count() == 1;
    if is_word && is_unique { own.into() } else { place(input, axis) }
}

/// The flag that gives a size, as a shell takes it.
fn flag(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "_:./-".contains(c));
    if is_plain { format!("--size {name}=N") } else { format!("--size '{}=N'", name.escape_debug()) }
}

/// The size that the user gives an open axis. One for its place wins over one for its symbol.
pub(super) fn size(input: &ValueInfo<'_>, axis: usize, options: &ImportOptions) -> Option<usize> {
    let given = |wanted: &str| options.sizes.iter().rfind(|(name, _)| name == wanted).map(|&(_, size)| size);
    given(&place(input, axis)).or_else(|| given(symbol(input, axis)?))
}

/// Refuses a size for an axis that the inputs do not leave open.
pub(super) fn check_names(inputs: &[&ValueInfo<'_>], options: &ImportOptions) -> Result<()> {
    if options.sizes.is_empty() {
        return Ok(());
    }
    let open = || inputs.iter().flat_map(|&input| open_axes(input).into_iter().map(move |axis| (input, axis)));
    for (name, size) in &options.sizes {
        ensure!(*size > 0, Options: "the size of {} must be at least 1", quoted(name));
        let is_open = open().any(|(input, axis)| *name == place(input, axis) || symbol(input, axis) == Some(name));
        if !is_open || name.is_empty() {
            let help = match open().next() {
                None => "all of its sizes are fixed; leave out --size".into(),
                _ => format!("it leaves open {}", quoted_list(open().map(|(input, axis)| advised_name(input, axis)))),
            };
            bail!(Options: "the model has no symbolic size {}", quoted(name); help: "{help}");
        }
    }
    Ok(())
}

/// The name of a first axis that is taken for a batch, if there is one.
pub(super) fn batch_name(inputs: &[&ValueInfo<'_>], options: &ImportOptions) -> Option<String> {
    let is_batched = |input: &&&ValueInfo<'_>| symbol(input, 0).is_some() && size(input, 0, options).is_none();
    inputs.iter().find(is_batched).map(|input| advised_name(input, 0))
}

/// The shape of an input, with `batch` on a first axis that is left open.
pub(super) fn shape(input: &ValueInfo<'_>, options: &ImportOptions, batch: usize) -> Result<Vec<usize>> {
    let Some(axes) = &input.shape else { bail!("it has no shape"; help: "export the model with its inputs' shapes") };
    ensure!(axes.len() <= chet_ir::limits::MAX_RANK, "it is past the limit of {} axes", chet_ir::limits::MAX_RANK);
    let own = |at: usize| match axes[at] {
        Dimension::Fixed(size) => Some(usize::try_from(size).unwrap_or(usize::MAX)),
        Dimension::Symbolic(_) => size(input, at, options).or((at == 0).then_some(batch)),
    };
    let missing: Vec<usize> = (0..axes.len()).filter(|&at| own(at).is_none()).collect();
    let flags = Vec::from_iter(missing.iter().map(|&at| flag(&advised_name(input, at)))).join(" ");
    match missing[..] {
        [] => Ok((0..axes.len()).filter_map(own).collect()),
        [at] => bail!("axis {at} has no fixed size"; help: "give it one with {flags}"),
        _ => bail!("axes {missing:?} have no fixed size"; help: "give each its own with {flags}"),
    }
}

/// Why a node is refused that does not treat each entry of a symbolic first axis as it would treat that one alone.
pub(super) fn mixing(batch: &str) -> Diagnostic {
    Diagnostic::new(format!("it works along the symbolic axis {}, which is then no batch of samples", quoted(batch)))
        .help(format!("give the size of that axis with {}", flag(batch)))
}
