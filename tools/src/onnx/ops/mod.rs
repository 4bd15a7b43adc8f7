//! The import of each ONNX op.

mod activation;
mod arithmetic;
mod classic;
mod finish;
mod folding;
mod linear;
mod resize;
mod selection;
mod shape;
mod window;

use chet_ir::Result;

use super::builder::Builder;
use super::node::Node;
use super::refusal;
use super::value::{Item, Lost, Tensor};
pub(super) use finish::{after_final, may_follow_final, output};

/// How to import an op.
pub(super) enum Import {
    /// It gives one tensor.
    One(fn(&mut Builder<'_>, &Node<'_>) -> Result<Tensor>),
    /// It gives anything else.
    Any(fn(&mut Builder<'_>, &Node<'_>) -> Result<Vec<Item>>),
}

impl Import {
    pub fn run(&self, builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
        match self {
            Self::One(import) => Ok(vec![Item::Tensor(import(builder, node)?)]),
            Self::Any(import) => import(builder, node),
        }
    }
}

/// The import of a node, judged only by its type and by whether an input is secret.
pub(super) fn find(node: &Node<'_>) -> Result<Import> {
    let import = match node.proto.domain {
        "" if node.inputs.iter().flatten().any(Item::is_secret) => of_any_input(node.op()),
        "" => of_any_input(node.op()).or_else(|| of_public_inputs(node.op())),
        "ai.onnx.ml" => of_classic_model(node.op()),
        _ => None,
    };
    import.ok_or_else(|| refusal::unsupported(node.proto))
}

fn of_any_input(op: &str) -> Option<Import> {
    use Import::{Any, One};
    Some(match op {
        "Conv" => One(window::conv),
        "ConvTranspose" => One(window::conv_transpose),
        "AveragePool" => One(window::average_pool),
        "GlobalAveragePool" => One(window::global_average_pool),
        "Gemm" => One(linear::gemm),
        "MatMul" => One(linear::matmul),
        "BatchNormalization" => One(linear::batch_norm),
        "ReduceSum" | "ReduceMean" | "ReduceSumSquare" | "ReduceL1" | "ReduceProd" => One(linear::reduce),
        "Add" | "Sub" | "Mul" | "Div" | "Pow" => One(arithmetic::binary),
        "Sum" | "Mean" | "Max" | "Min" => One(arithmetic::variadic),
        "Neg" => One(arithmetic::negate),
        "Where" => One(arithmetic::choose),
        "Cast" | "CastLike" => One(arithmetic::cast),
        "Clip" => One(activation::clip),
        "PRelu" => One(activation::prelu),
        "Swish" => One(activation::swish),
        _ if activation::function(op).is_some() => One(activation::plain),
        "Identity" => Any(shape::identity),
        "Dropout" => Any(shape::dropout),
        "Shape" | "Size" => One(shape::measure),
        "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze" => One(shape::reshape),
        "Transpose" => One(shape::transpose),
        "Expand" => One(shape::expand),
        "DepthToSpace" | "SpaceToDepth" => One(shape::move_blocks),
        "Concat" => One(selection::concat),
        "Split" => Any(selection::split),
        "Slice" => One(selection::slice),
        "Gather" => One(selection::gather),
        "Pad" => One(selection::pad),
        "Tile" => One(selection::tile),
        "Resize" | "Upsample" => One(resize::resize),
        "Softmax" | "LogSoftmax" => Any(finish::softmax),
        "ArgMax" | "ArgMin" => Any(finish::argmax),
        _ => return None,
    })
}

fn of_public_inputs(op: &str) -> Option<Import> {
    use Import::{Any, One};
    Some(match op {
        "Constant" => Any(folding::constant),
        "ConstantOfShape" => One(folding::constant_of_shape),
        "Range" => One(folding::range),
        "DequantizeLinear" => One(folding::dequantize),
        "ReduceMax" | "ReduceMin" => One(linear::reduce),
        "Equal" | "Less" | "LessOrEqual" | "Greater" | "GreaterOrEqual" | "And" | "Or" | "Xor" | "Mod" => {
            One(arithmetic::binary)
        }
        "Not" | "Sign" | "Floor" | "Ceil" | "Round" | "Sqrt" | "Reciprocal" | "Log" => One(folding::unary),
        _ => return None,
    })
}

fn of_classic_model(op: &str) -> Option<Import> {
    use Import::{Any, One};
    Some(match op {
        "Scaler" => One(classic::scaler),
        "Imputer" => One(classic::imputer),
        "ArrayFeatureExtractor" => One(classic::extract_features),
        "LinearRegressor" => One(classic::regressor),
        "LinearClassifier" => Any(classic::classifier),
        "Normalizer" => Any(classic::normalizer),
        "ZipMap" => Any(classic::zip_map),
        _ => return None,
    })
}

/// What the results of a node are, if an earlier refusal keeps them from being known.
pub(super) fn lost(node: &Node<'_>) -> Lost {
    let inputs = || node.inputs.iter().flatten();
    match (node.op(), inputs().find_map(Item::origin)) {
        ("Shape" | "Size", _) => Lost::Public,
        (_, Some(origin)) if may_follow_final(node) => Lost::Final(origin.clone()),
        _ if !inputs().any(Item::is_secret) => Lost::Public,
        ("Softmax" | "LogSoftmax" | "ArgMax" | "ArgMin", _) => Lost::Final(node.title.clone()),
        _ => Lost::Secret,
    }
}
