//! Ops that have no encrypted form, on operands that are all known.

use std::f64::consts::TAU;

use chet_dialects::tensor::{groups, strides};
use chet_ir::{Result, bail, ensure};

use super::folding;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Data, Element};
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Item, Tensor};

fn operand<'a>(node: &'a Node<'_>) -> Result<&'a Constant> {
    required(node.public(0, "input")?, "input")
}

fn whole_numbers(shape: Vec<usize>, numbers: impl IntoIterator<Item = usize>) -> Tensor {
    Constant::ints(shape, Vec::from_iter(numbers.into_iter().map(|number| number as i64))).into()
}

/// The function of an op on single elements.
pub(super) fn function(op: &str) -> Option<fn(f64) -> f64> {
    Some(match op {
        "Floor" => f64::floor,
        "Ceil" => f64::ceil,
        "Round" => f64::round_ties_even,
        "Tan" => f64::tan,
        "Asin" => f64::asin,
        "Acos" => f64::acos,
        "Atan" => f64::atan,
        "Sinh" => f64::sinh,
        "Cosh" => f64::cosh,
        "Asinh" => f64::asinh,
        "Acosh" => f64::acosh,
        "Atanh" => f64::atanh,
        _ => return None,
    })
}

pub(super) fn elementwise(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    folding::map(builder, operand(node)?, required(function(node.op()), "function")?)
}

pub(super) fn bitwise(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let all_bits = Constant::ints(Vec::new(), [-1]);
    let op = match node.op() {
        "BitwiseNot" => "BitwiseXor",
        "BitShift" => node.choice("direction", &["LEFT", "RIGHT"])?,
        op => op,
    };
    folding::binary(builder, op, operand(node)?, node.public(1, "B")?.unwrap_or(&all_bits)).map(Tensor::Known)
}

pub(super) fn eye_like(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let like = node.input(0)?;
    let &[rows, columns] = like.shape() else { bail!("its input has shape {:?}, and is no matrix", like.shape()) };
    let diagonal = node.int("k")?.unwrap_or(0);
    let element = node.int("dtype")?.map_or(Ok(like.element()), Element::from_code)?;
    builder.reserve(like.shape())?;
    let is_on = |at: usize| usize::from((at % columns) as i64 - (at / columns) as i64 == diagonal);
    Ok(whole_numbers(vec![rows, columns], (0..rows * columns).map(is_on)).typed(element))
}

pub(super) fn non_zero(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = operand(node)?;
    let values = x.to_floats();
    let found: Vec<usize> = (0..values.len()).filter(|&at| values[at] != 0.0).collect();
    let shape = vec![x.shape.len(), found.len()];
    builder.reserve(&shape)?;
    let axes = x.shape.iter().zip(strides(&x.shape));
    Ok(whole_numbers(shape, axes.flat_map(|(size, step)| found.iter().map(move |at| at / step % size))))
}

fn order(x: &Constant, a: usize, b: usize) -> std::cmp::Ordering {
    match &x.data {
        Data::Ints(ints) => ints[a].cmp(&ints[b]),
        Data::Floats(floats) => (floats[a] + 0.0).total_cmp(&(floats[b] + 0.0)),
    }
}

/// The `count` largest or least elements along an axis, and their indices. Of equal ones the first comes first, unless
/// `prefers_last`.
pub(super) fn ranked(
    builder: &mut Builder<'_>,
    x: &Constant,
    axis: usize,
    count: usize,
    takes_largest: bool,
    prefers_last: bool,
) -> Result<[Tensor; 2]> {
    ensure!(count <= x.shape[axis], "its input is empty");
    builder.reserve(&x.shape)?;
    let mut shape = x.shape.clone();
    shape[axis] = count;
    let mut positions = vec![0; shape.iter().product()];
    for (mut run, places) in groups(&x.shape, &[axis]).zip(groups(&shape, &[axis])) {
        if prefers_last {
            run.reverse();
        }
        run.sort_by(|&a, &b| if takes_largest { order(x, b, a) } else { order(x, a, b) });
        places.into_iter().zip(run).for_each(|(place, position)| positions[place] = position);
    }
    let step = strides(&x.shape)[axis];
    let indices = whole_numbers(shape.clone(), positions.iter().map(|position| position / step % x.shape[axis]));
    Ok([x.select(shape, |at| positions[at]).into(), indices])
}

pub(super) fn hardmax(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = operand(node)?;
    let is_early = node.opset < 13;
    let axis = node.axis(if is_early { 1 } else { -1 }, x.shape.len())?;
    builder.reserve(&x.shape)?;
    let mut flags = vec![0; x.count()];
    for run in groups(&x.shape, &Vec::from_iter(axis..if is_early { x.shape.len() } else { axis + 1 })) {
        run.into_iter().rev().max_by(|&a, &b| order(x, a, b)).into_iter().for_each(|at| flags[at] = 1);
    }
    Ok(whole_numbers(x.shape.clone(), flags).typed(x.element))
}

pub(super) fn unique(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let given = operand(node)?;
    let x = if node.int("axis")?.is_some() {
        given.clone()
    } else {
        Constant { shape: vec![given.count()], ..given.clone() }
    };
    let axis = node.axis(0, x.shape.len())?;
    builder.reserve(&x.shape)?;
    builder.reserve(&x.shape[axis..=axis])?;
    let others: Vec<usize> = (0..x.shape.len()).filter(|&own| own != axis).collect();
    let slices: Vec<Vec<usize>> = groups(&x.shape, &others).collect();
    let compare = |a: &usize, b: &usize| {
        let orders = slices[*a].iter().zip(&slices[*b]).map(|(&a, &b)| order(&x, a, b));
        orders.fold(std::cmp::Ordering::Equal, std::cmp::Ordering::then)
    };
    let mut sorted = Vec::from_iter(0..slices.len());
    sorted.sort_by(compare);
    let mut sets: Vec<&[usize]> = sorted.chunk_by(|a, b| compare(a, b).is_eq()).collect();
    if !node.flag("sorted", true)? {
        sets.sort_by_key(|set| set[0]);
    }
    let mut inverse = vec![0; slices.len()];
    sets.iter().enumerate().for_each(|(at, set)| set.iter().for_each(|&member| inverse[member] = at));
    let values = builder.gather(&x.clone().into(), axis, sets.len(), |at| sets[at][0])?;
    let firsts = whole_numbers(vec![sets.len()], sets.iter().map(|set| set[0]));
    let counts = whole_numbers(vec![sets.len()], sets.iter().map(|set| set.len()));
    Ok([values, firsts, whole_numbers(vec![inverse.len()], inverse), counts].map(Item::Tensor).into())
}

/// By Gaussian elimination with partial pivoting.
fn determinant(mut rows: Vec<Vec<f64>>) -> f64 {
    let mut product = 1.0;
    for column in 0..rows.len() {
        let size = |row: &usize| rows[*row][column].abs();
        let best = (column..rows.len()).max_by(|a, b| size(a).total_cmp(&size(b))).unwrap_or(column);
        rows.swap(column, best);
        let pivot = rows[column].clone();
        if pivot[column] == 0.0 {
            return 0.0;
        }
        product *= if best == column { pivot[column] } else { -pivot[column] };
        for row in &mut rows[column + 1..] {
            let factor = row[column] / pivot[column];
            row.iter_mut().zip(&pivot).for_each(|(own, above)| *own -= factor * above);
        }
    }
    product
}

pub(super) fn determinants(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = operand(node)?;
    let [stack @ .., rows, size] = &x.shape[..] else { bail!("its input is no matrix") };
    ensure!(rows == size && *size > 0, "its matrices are not square");
    builder.budget.spend(x.count().saturating_mul(*size))?;
    let of_matrix = |matrix: &[f64]| determinant(matrix.chunks(*size).map(<[f64]>::to_vec).collect());
    let values: Vec<f64> = x.to_floats().chunks(size * size).map(of_matrix).collect();
    Ok(Constant::floats(stack.to_vec(), values).cast(x.element).into())
}

/// `HannWindow`, `HammingWindow` and `BlackmanWindow`, which are sums of cosines.
pub(super) fn window(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let size = required(node.public_scalar(0, "size")?, "size")? as usize;
    builder.reserve(&[size])?;
    let period = size as f64 - f64::from(!node.flag("periodic", true)?);
    let weights = match node.op() {
        "HannWindow" => [0.5, -0.5, 0.0],
        "HammingWindow" if node.opset >= 29 => [node.float("alpha", 0.54)?, -node.float("beta", 0.46)?, 0.0],
        "HammingWindow" => [25.0 / 46.0, -21.0 / 46.0, 0.0],
        _ => [0.42, -0.5, 0.08],
    };
    let value = |at: usize| (0..3).map(|term| weights[term] * (TAU * (term * at) as f64 / period).cos()).sum();
    let values: Vec<f64> = (0..size).map(value).collect();
    Ok(Constant::floats(vec![size], values).cast(Element::from_code(node.int("output_datatype")?.unwrap_or(1))?).into())
}
