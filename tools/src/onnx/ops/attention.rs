//! `Attention` and `RotaryEmbedding`, written in the ops that exporters also spell them with.

use chet_dialects::tensor::Function;
use chet_ir::{Result, bail, ensure};

use super::arithmetic::{activate, apply, scale};
use super::linear::product;
use super::{selection, softmax};
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::masks::Switch;
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Item, Tensor};

/// Swaps the heads and the steps of a tensor of four axes.
const HEADS_AND_STEPS: [usize; 4] = [0, 2, 1, 3];

/// Input `at` as (batch, heads, steps, size). With three axes, the attribute `heads` splits its last.
fn by_head(builder: &mut Builder<'_>, node: &Node<'_>, at: usize, heads: &str) -> Result<Tensor> {
    let x = node.input(at)?;
    ensure!(x.count() > 0, "input {at} is empty");
    match *x.shape() {
        [_, _, _, _] => Ok(x.clone()),
        [batch, steps, width] => {
            let count = usize::try_from(required(node.int(heads)?, heads)?).unwrap_or(0);
            ensure!(count > 0 && width % count == 0, "{width} features do not make {count} equal heads");
            let split = builder.reshape(x, &[batch, steps, count, width / count])?;
            builder.transpose(&split, &HEADS_AND_STEPS)
        }
        _ => bail!("input {at} has shape {:?}, but needs three or four axes", x.shape()),
    }
}

/// A result of (batch, heads, steps, size), with as many axes as the node's first input.
fn like_input(builder: &mut Builder<'_>, node: &Node<'_>, x: &Tensor) -> Result<Tensor> {
    let (&[batch, heads, steps, size], 3) = (x.shape(), node.input(0)?.rank()) else { return Ok(x.clone()) };
    let by_step = builder.transpose(x, &HEADS_AND_STEPS)?;
    builder.reshape(&by_step, &[batch, steps, heads * size])
}

/// A constant that is zero where `is_seen` holds for a row-major position, and minus infinity elsewhere.
fn blinds(builder: &mut Builder<'_>, shape: &[usize], is_seen: impl Fn(usize) -> bool) -> Result<Tensor> {
    builder.reserve(shape)?;
    let values = (0..shape.iter().product()).map(|at| if is_seen(at) { 0.0 } else { f64::NEG_INFINITY });
    Ok(Constant::floats(shape.to_vec(), values.collect::<Vec<_>>()).into())
}

/// What `attn_mask` adds to the scores of `keys` keys. Keys past its end are masked.
fn given_mask(builder: &mut Builder<'_>, mask: &Tensor, keys: usize) -> Result<Tensor> {
    let missing = mask.shape().last().map_or(0, |&given| keys.saturating_sub(given));
    let Some(switch) = Switch::of(builder, mask) else {
        ensure!(mask.element() != Element::Bool && missing == 0, "its mask is computed from encrypted values";
            help: "give the model its mask as an input of zeros and ones");
        return Ok(mask.as_real());
    };
    let is_truth = mask.element() == Element::Bool;
    let added = switch.map(|x| {
        if !is_truth {
            x
        } else if x == 0.0 {
            f64::NEG_INFINITY
        } else {
            0.0
        }
    });
    let whole = if missing > 0 { added.padded(builder, missing, f64::NEG_INFINITY)? } else { added };
    whole.tensor(builder)
}

/// What the positions of queries and keys add to scores of this shape. `past` keys come before the first query.
fn position_mask(builder: &mut Builder<'_>, node: &Node<'_>, shape: &[usize], past: usize) -> Result<Tensor> {
    let (queries, keys) = (shape[2], shape[3]);
    let window = |name| Ok::<_, chet_ir::Diagnostic>(node.int(name)?.filter(|&size| size >= 0).unwrap_or(i64::MAX));
    let behind = window("left_window_size")?;
    let ahead = if node.flag("is_causal", false)? { 0 } else { window("right_window_size")? };
    let lengths = node.list(6, "nonpad_kv_seqlen")?;
    let fits =
        |lengths: &[i64]| lengths.len() == shape[0] && lengths.iter().all(|length| (0..=keys as i64).contains(length));
    ensure!(lengths.is_none_or(fits), "`nonpad_kv_seqlen` needs a length up to {keys} for each sample");
    blinds(builder, &[lengths.map_or(1, <[_]>::len), 1, queries, keys], |at| {
        let length = lengths.map(|lengths| lengths[at / (queries * keys)]);
        let first_query = length.map_or(past as i64, |length| length - queries as i64);
        let key = (at % keys) as i64;
        let distance = key - first_query - (at / keys % queries) as i64;
        (-behind..=ahead).contains(&distance) && length.is_none_or(|length| key < length)
    })
}

pub(super) fn attention(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let queries = by_head(builder, node, 0, "q_num_heads")?;
    let mut with_past = |at: usize, past: usize| {
        let own = by_head(builder, node, at, "kv_num_heads")?;
        node.optional(past)?.map_or(Ok(own.clone()), |past| {
            ensure!(past.rank() == 4, "its cache has shape {:?}, but needs four axes", past.shape());
            builder.concat(&[past, &own], 2)
        })
    };
    let (keys, values) = (with_past(1, 4)?, with_past(2, 5)?);
    let (heads, shared) = (queries.shape()[1], keys.shape()[1]);
    ensure!(
        heads % shared == 0 && values.shape()[1] == shared,
        "{heads} heads of queries cannot share {shared} of keys"
    );
    let mut for_each_head = |x: &Tensor| builder.gather(x, 1, heads, |head| head * shared / heads);
    let (all_keys, all_values) = (for_each_head(&keys)?, for_each_head(&values)?);

    let factor = node.float("scale", (queries.shape()[3] as f32).sqrt().recip())?;
    let scaled = scale(builder, &queries, factor)?;
    let columns = builder.transpose(&all_keys, &[0, 1, 3, 2])?;
    let scores = product(builder, &scaled, &columns, None)?;
    let capped = match node.float("softcap", 0.0)? {
        ..=0.0 => scores.clone(),
        cap => {
            let shrunk = scale(builder, &scores, cap.recip())?;
            let bent = activate(builder, &shrunk, Function::Tanh, [0.0; 2])?;
            scale(builder, &bent, cap)?
        }
    };
    let past = node.optional(4)?.map_or(0, |past| past.shape()[2]);
    let positions = position_mask(builder, node, scores.shape(), past)?;
    let given = node.optional(3)?.map(|mask| given_mask(builder, mask, scores.shape()[3])).transpose()?;
    let mut biased = capped.clone();
    for mask in given.iter().chain([&positions]).filter(|mask| mask.known().and_then(Constant::uniform) != Some(0.0)) {
        biased = apply(builder, "Add", &biased, mask)?;
    }
    ensure!(biased.shape() == scores.shape(), "its mask does not fit scores of shape {:?}", scores.shape());
    let weights = softmax::along(builder, &biased, 3, false)?;
    let mixed = product(builder, &weights, &all_values, None)?;
    let stages = [scores, capped, biased, weights];
    let Some(shown) =
        usize::try_from(node.int("qk_matmul_output_mode")?.unwrap_or(0)).ok().and_then(|mode| stages.get(mode))
    else {
        bail!("`qk_matmul_output_mode` must be from 0 to 3")
    };
    Ok([like_input(builder, node, &mixed)?, keys, values, shown.clone()].map(Item::Tensor).into())
}

pub(super) fn rotary_embedding(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = by_head(builder, node, 0, "num_heads")?;
    let size = x.shape()[3];
    let turned = node.int("rotary_embedding_dim")?.filter(|&count| count != 0).map_or(size, |count| count as usize);
    ensure!(turned <= size && turned % 2 == 0, "it cannot turn {turned} of a head's {size} features in pairs");
    let half = turned / 2;
    let is_interleaved = node.flag("interleaved", false)?;
    let pair = |feature: usize| if is_interleaved { feature / 2 } else { feature % half };
    let partner = |feature: usize| if is_interleaved { feature ^ 1 } else { (feature + half) % turned };

    // The cosine or the sine of each feature, as (batch, 1, steps, features).
    let mut by_feature = |at: usize| {
        let table = match node.optional(3)? {
            Some(_) => selection::rows(builder, node, node.input(at)?, 0, 3)?,
            None => node.input(at)?.clone(),
        };
        let &[batch, steps, columns] = table.shape() else { bail!("input {at} does not give a row for each step") };
        ensure!(columns >= half, "input {at} has {columns} columns, but needs {half}");
        let spread = builder.gather(&table, 2, turned, pair)?;
        builder.reshape(&spread, &[batch, 1, steps, turned])
    };
    let (cosines, sines) = (by_feature(1)?, by_feature(2)?);
    let signs: Vec<f64> = (0..turned).map(|feature| if feature < partner(feature) { -1.0 } else { 1.0 }).collect();
    let sines = apply(builder, "Mul", &sines, &Constant::floats(vec![turned], signs).into())?;

    let own = builder.gather(&x, 3, turned, |feature| feature)?;
    let partners = builder.gather(&x, 3, turned, partner)?;
    let along = apply(builder, "Mul", &own, &cosines)?;
    let across = apply(builder, "Mul", &partners, &sines)?;
    let rotated = apply(builder, "Add", &along, &across)?;
    let rest = builder.gather(&x, 3, size - turned, |feature| turned + feature)?;
    let whole = builder.concat(&[&rotated, &rest], 3)?;
    like_input(builder, node, &whole)
}
