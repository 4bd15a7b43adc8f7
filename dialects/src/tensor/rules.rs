//! The type rules of the `tensor` ops.

use chet_ir::{Diagnostic, Result, bail, ensure, limits};
use smallvec::SmallVec;

use super::{Comparisons, MAX_DEGREE, TensorOp, Window};
use crate::{Operands, Shape, Type};

/// The shape that two shapes broadcast to, as in NumPy.
pub fn broadcast_shapes(a: &[usize], b: &[usize]) -> Option<Vec<usize>> {
    let rank = a.len().max(b.len());
    let size = |shape: &[usize], axis: usize| (axis + shape.len()).checked_sub(rank).map_or(1, |axis| shape[axis]);
    let join = |axis| match (size(a, axis), size(b, axis)) {
        (1, size) | (size, 1) => Some(size),
        (a, b) => (a == b).then_some(a),
    };
    (0..rank).map(join).collect()
}

pub(crate) fn infer(op: &TensorOp, operands: Operands<'_>) -> Result<Type> {
    for at in 0..operands.count() {
        let ty = operands.ty(at);
        ensure!(
            matches!(ty, Type::Public(_) | Type::Secret(_)),
            "{} is {ty}, but tensor.{} takes tensors",
            operands.name(at),
            op.info().name
        );
    }
    let shape = result_shape(op, operands)?;
    Ok(if (0..operands.count()).any(|at| operands.ty(at).is_secret()) {
        Type::Secret(shape)
    } else {
        Type::Public(shape)
    })
}

/// Checks which operands are secret and how they are shaped, and returns the result's shape.
pub(crate) fn result_shape(op: &TensorOp, operands: Operands<'_>) -> Result<Shape> {
    use TensorOp::*;
    let first_public = match op {
        Softmax { .. } if operands.ty(0).is_secret() => 2,
        ConvTranspose { .. } | BatchNorm { .. } | Softmax { .. } => 1,
        MatMul => 2,
        _ => usize::MAX,
    };
    if let Some(at) = (first_public..operands.count()).find(|&at| operands.ty(at).is_secret()) {
        bail!("{} is secret, but {} needs it public", operands.name(at), op.info().name;
            help: "use a constant; add, mul, matmul and conv take secret operands");
    }
    if Comparisons::of(op).is_some() {
        ensure!(
            (0..operands.count()).all(|at| operands.ty(at).is_secret()),
            "{} needs secret operands",
            op.info().name
        );
    }
    if *op == MatMul && operands.count() > 2 && operands.ty(0).is_secret() && operands.ty(1).is_secret() {
        bail!("a matmul of two secret factors takes no bias"; help: "add the bias with tensor.add");
    }
    let shapes: SmallVec<[&[usize]; 4]> = (0..operands.count()).map(|at| operands.ty(at).shape()).collect();
    let describe = |error: Diagnostic| {
        let each = (0..operands.count().min(5)).map(|at| format!("{} is {}", operands.name(at), operands.ty(at)));
        error.label(each.collect::<Vec<_>>().join(", "))
    };
    let shape = shape_of(op, &shapes).map_err(describe)?;
    limits::element_count(&shape)?;
    // Most ops keep their operand's shape, and then share it.
    let mut known = (0..operands.count().min(2)).filter_map(|at| operands.ty(at).shared_shape());
    Ok(known.find(|known| ***known == *shape).cloned().unwrap_or_else(|| shape.into()))
}

fn shape_of(op: &TensorOp, shapes: &[&[usize]]) -> Result<Vec<usize>> {
    use TensorOp::*;
    let x = shapes.first().copied().unwrap_or_default();
    let check_axis = |axis: usize| {
        ensure!(axis < x.len(), "there is no axis {axis} in a tensor of {} axes", x.len());
        Ok(())
    };
    let mut shape = x.to_vec();
    match op {
        Constant { value } => shape = value.shape().to_vec(),
        Identity | Activation { .. } | Round { .. } => {}
        Conv { .. } | ConvTranspose { .. } | AvgPool { .. } => shape = windowed_shape(op, shapes)?,
        MaxPool { .. } => {
            shape = windowed_shape(op, shapes)?;
            let reads_input = |window: &Window| (0..window.output).all(|at| window.positions(at).next().is_some());
            limits::element_count(&shape)?;
            ensure!(Window::of(op, shapes)?.iter().all(reads_input), "a window of max_pool holds nothing but padding";
                help: "pad by less than the window spans");
        }
        MatMul => shape = matmul_shape(shapes)?,
        BatchNorm { .. } => {
            check_axis(1)?;
            ensure!(
                shapes[1..].iter().all(|vector| *vector == [x[1]]),
                "batch_norm needs vectors of {} values, one a channel",
                x[1]
            );
        }
        Add | Sub | Mul | Max | Div => {
            shape = broadcast_shapes(x, shapes[1])
                .ok_or_else(|| format!("the operands of {} do not broadcast", op.info().name))?;
        }
        &Softmax { axis, log } => {
            check_axis(axis)?;
            for (name, mask) in ["mask", "fill"].into_iter().zip(&shapes[1..]) {
                ensure!(!log, "a softmax with `log` takes no mask, as the logarithm of zero is not finite");
                ensure!(broadcast_shapes(mask, x).as_deref() == Some(x), "the {name} does not broadcast to {x:?}");
            }
        }
        Normalize { axes, epsilon, .. } => {
            axes.iter().try_for_each(|&axis| check_axis(axis))?;
            ensure!((0.0..f64::INFINITY).contains(epsilon), "`epsilon` must be finite, and not below zero");
        }
        LpNormalize { floor, .. } if !(0.0..f64::INFINITY).contains(floor) => {
            bail!("`floor` must be finite, and not below zero")
        }
        Norm { axes, p } | LpNormalize { axes, p, .. } => {
            axes.iter().try_for_each(|&axis| check_axis(axis))?;
            ensure!((1.0..f64::INFINITY).contains(p), "`p` must be finite, and at least 1");
            axes.iter().filter(|_| matches!(op, Norm { .. })).for_each(|&axis| shape[axis] = 1);
        }
        Poly { coefficients } | Chebyshev { coefficients, .. } => {
            ensure!(
                (1..=MAX_DEGREE + 1).contains(&coefficients.len()),
                "a polynomial needs a degree from 0 to {MAX_DEGREE}"
            );
            ensure!(coefficients.iter().all(|c| c.is_finite()), "a polynomial needs finite coefficients");
            ensure!(
                !matches!(op, Chebyshev { domain, .. } if !(domain.high - domain.low).is_normal()),
                "the domain must have a finite width above zero"
            );
        }
        Compare { .. } | Trees { .. } => shape = Comparisons::of(op).map_or(Ok(shape), |own| own.shape(shapes))?,
        Reshape { shape: new } => {
            let (from, to) = (limits::element_count(x)?, limits::element_count(new)?);
            ensure!(from == to, "cannot reshape {from} elements into {to}");
            shape.clone_from(new);
        }
        Transpose { permutation } => {
            let complete = permutation.len() == x.len() && (0..x.len()).all(|axis| permutation.contains(&axis));
            ensure!(complete, "{permutation:?} is not a permutation of {} axes", x.len());
            shape = permutation.iter().map(|&axis| x[axis]).collect();
        }
        &Concat { axis } => {
            check_axis(axis)?;
            let fits = |other: &&[usize]| other.len() == x.len() && (0..x.len()).all(|a| a == axis || other[a] == x[a]);
            ensure!(shapes.iter().all(fits), "the operands of concat differ on an axis other than {axis}");
            shape[axis] = shapes.iter().map(|other| other[axis]).sum();
        }
        Gather { axis, indices } => {
            check_axis(*axis)?;
            ensure!(indices.iter().all(|&index| index < x[*axis]), "an index is past the axis's size of {}", x[*axis]);
            shape[*axis] = indices.len();
        }
        Pad { pads, .. } => {
            ensure!(pads.len() == 2 * x.len(), "`pads` needs {} values, but has {}", 2 * x.len(), pads.len());
            (0..x.len())
                .for_each(|axis| shape[axis] = x[axis].saturating_add(pads[axis]).saturating_add(pads[axis + x.len()]));
        }
        Broadcast { shape: new } => {
            ensure!(broadcast_shapes(x, new).as_ref() == Some(new), "cannot broadcast {x:?} to {new:?}");
            shape.clone_from(new);
        }
        Sum { axes } | ReduceMax { axes } | ReduceMin { axes } => {
            axes.iter().try_for_each(|&axis| check_axis(axis).map(|()| shape[axis] = 1))?
        }
    }
    Ok(shape)
}

fn windowed_shape(op: &TensorOp, shapes: &[&[usize]]) -> Result<Vec<usize>> {
    let (windows, x) = (Window::of(op, shapes)?, shapes[0]);
    let (taken, channels, groups) = match *op {
        TensorOp::Conv { groups, .. } => (shapes[1][1].saturating_mul(groups), shapes[1][0], groups),
        TensorOp::ConvTranspose { groups, .. } => (shapes[1][0], shapes[1][1].saturating_mul(groups), groups),
        _ => (x[1], x[1], 1),
    };
    ensure!(taken == x[1], "the weights take {taken} channels, but the input has {}", x[1]);
    ensure!(
        groups > 0 && taken % groups == 0 && channels % groups == 0,
        "{taken} and {channels} channels do not split into {groups} groups"
    );
    ensure!(shapes.get(2).is_none_or(|bias| *bias == [channels]), "the bias needs {channels} values, one a channel");
    Ok([x[0], channels].into_iter().chain(windows.iter().map(|window| window.output)).collect())
}

/// The factors of a matrix product with vectors made matrices, and the shape of the stack of products.
pub(super) fn matmul_factors(a: &[usize], b: &[usize]) -> Result<[Vec<usize>; 3]> {
    ensure!(!a.is_empty() && !b.is_empty(), "matmul takes no scalars");
    let a = if let [k] = *a { vec![1, k] } else { a.to_vec() };
    let b = if let [k] = *b { vec![k, 1] } else { b.to_vec() };
    let (columns, rows) = (a[a.len() - 1], b[b.len() - 2]);
    ensure!(columns == rows, "matmul needs equal inner sizes, but they are {columns} and {rows}");
    let Some(stack) = broadcast_shapes(&a[..a.len() - 2], &b[..b.len() - 2]) else {
        bail!("the leading axes of matmul's operands do not broadcast")
    };
    Ok([a, b, stack])
}

fn matmul_shape(shapes: &[&[usize]]) -> Result<Vec<usize>> {
    let [a, b, mut shape] = matmul_factors(shapes[0], shapes[1])?;
    shape.extend((shapes[0].len() > 1).then_some(a[a.len() - 2]));
    shape.extend((shapes[1].len() > 1).then_some(b[b.len() - 1]));
    let fits = |bias: &&[usize]| broadcast_shapes(bias, &shape).as_ref() == Some(&shape);
    ensure!(shapes.get(2).is_none_or(fits), "the bias does not broadcast to {shape:?}");
    Ok(shape)
}
