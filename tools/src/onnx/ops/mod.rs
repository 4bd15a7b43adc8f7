//! The import of each ONNX op.

mod activation;
mod arithmetic;
mod attention;
mod cast;
mod class;
mod classic;
mod constant_only;
mod decision;
mod einsum;
mod encoders;
mod folding;
mod indexing;
mod linear;
mod lookup;
mod masking;
mod maxima;
mod missing;
mod norm;
mod quantized;
mod quotient;
mod recurrent;
mod reduce;
mod resize;
mod selection;
mod sequence;
mod shape;
mod softmax;
mod svm;
mod trees;
mod window;

use chet_ir::Result;

pub(super) use arithmetic::{blend, exponent_of};
pub(super) use class::{is_elementwise, moves};
pub(super) use einsum::kept_axes as einsum_axes;
pub(super) use encoders::{default_value as encoder_default, listed as encoder_list};
pub(super) use lookup::flags;
pub(super) use norm::mean_variance_axes;
pub(super) use quantized::Scaled;
pub(super) use sequence::stack_steps;

use super::builder::Builder;
use super::node::Node;
use super::refusal;
use super::value::{Item, Lost, Tensor};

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
        "" if node.reads_secret() => of_any_input(node.op()),
        "" => of_any_input(node.op()).or_else(|| of_public_inputs(node.op())),
        "ai.onnx.ml" => of_classic_model(node.op()),
        "com.microsoft" => of_onnx_runtime(node.op()),
        _ => None,
    };
    import.ok_or_else(|| refusal::unsupported(node.proto))
}

fn of_any_input(op: &str) -> Option<Import> {
    use Import::{Any, One};
    Some(match op {
        "Conv" => One(window::conv),
        "ConvTranspose" => One(window::conv_transpose),
        "AveragePool" | "MaxPool" => Any(window::pool),
        "GlobalAveragePool" | "GlobalMaxPool" => One(window::global_pool),
        "Gemm" => One(linear::gemm),
        "MatMul" => One(linear::matmul),
        "Einsum" => One(einsum::einsum),
        "BatchNormalization" => One(linear::batch_norm),
        "ReduceSum" | "ReduceMean" | "ReduceSumSquare" | "ReduceL1" | "ReduceProd" | "ReduceMax" | "ReduceMin"
        | "ReduceL2" | "ReduceLogSum" | "ReduceLogSumExp" => One(reduce::reduce),
        "LayerNormalization" | "RMSNormalization" => Any(norm::layer),
        "InstanceNormalization" | "GroupNormalization" => One(norm::group),
        "MeanVarianceNormalization" => One(norm::mean_variance),
        "LpNormalization" => One(norm::unit),
        "Sqrt" | "Reciprocal" => One(arithmetic::fixed_power),
        "Log" => One(softmax::logarithm),
        "Add" | "Sub" | "Pow" => One(arithmetic::binary),
        "Mul" => One(quotient::multiply),
        "Div" => One(quotient::divide),
        "Attention" => Any(attention::attention),
        "RotaryEmbedding" => One(attention::rotary_embedding),
        "IsNaN" => One(missing::is_nan),
        "IsInf" => One(missing::is_infinite),
        "Sum" | "Mean" | "Max" | "Min" => One(arithmetic::variadic),
        "Neg" => One(arithmetic::negate),
        "Where" => One(missing::choose),
        "Cast" | "CastLike" => One(cast::cast),
        "Clip" => One(activation::clip),
        "PRelu" => One(activation::prelu),
        "Shrink" => One(activation::shrink),
        "ThresholdedRelu" => One(activation::thresholded_relu),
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
        "GatherND" => One(lookup::gather_nd),
        "GatherElements" => One(indexing::gather_elements),
        "ScatterND" | "ScatterElements" | "Scatter" => One(indexing::scatter),
        "Compress" => One(indexing::compress),
        "ReverseSequence" => One(indexing::reverse_sequence),
        "CumSum" => One(indexing::running_total),
        "QuantizeLinear" => One(quantized::quantize),
        "DequantizeLinear" => One(quantized::dequantize),
        "DynamicQuantizeLinear" => Any(quantized::dynamic),
        "QLinearConv" | "QLinearMatMul" => One(quantized::operator),
        "ConvInteger" | "MatMulInteger" => One(quantized::integer_product),
        "EyeLike" => One(constant_only::eye_like),
        "OneHot" => One(lookup::one_hot),
        "RNN" | "GRU" | "LSTM" => Any(recurrent::unroll),
        "SequenceEmpty" | "SequenceConstruct" | "SequenceInsert" | "SequenceErase" => Any(sequence::edit),
        "SequenceAt" => One(sequence::member),
        "SequenceLength" => One(sequence::length),
        "SplitToSequence" => Any(sequence::split),
        "ConcatFromSequence" => One(sequence::join),
        "Pad" => One(selection::pad),
        "Trilu" => One(selection::triangle),
        "Tile" => One(selection::tile),
        "Resize" | "Upsample" => One(resize::resize),
        "Softmax" | "LogSoftmax" => One(softmax::softmax),
        "ArgMax" | "ArgMin" => One(decision::argmax),
        "TopK" => Any(decision::top_k),
        "Equal" | "Less" | "LessOrEqual" | "Greater" | "GreaterOrEqual" => One(decision::comparison),
        "Sign" | "Not" | "And" | "Or" | "Xor" => One(decision::logic),
        _ => return None,
    })
}

fn of_public_inputs(op: &str) -> Option<Import> {
    use Import::{Any, One};
    Some(match op {
        "Constant" => Any(folding::constant),
        "ConstantOfShape" => One(folding::constant_of_shape),
        "Range" => One(folding::range),
        "Mod" => One(arithmetic::binary),
        "BitwiseAnd" | "BitwiseOr" | "BitwiseXor" | "BitwiseNot" | "BitShift" => One(constant_only::bitwise),
        "CumProd" => One(indexing::running_total),
        "NonZero" => One(constant_only::non_zero),
        "Hardmax" => One(constant_only::hardmax),
        "Unique" => Any(constant_only::unique),
        "Det" => One(constant_only::determinants),
        "HannWindow" | "HammingWindow" | "BlackmanWindow" => One(constant_only::window),
        _ if constant_only::function(op).is_some() => One(constant_only::elementwise),
        _ => return None,
    })
}

/// The ops that ONNX Runtime's quantiser writes.
fn of_onnx_runtime(op: &str) -> Option<Import> {
    match op {
        "QuantizeLinear" | "DequantizeLinear" => of_any_input(op),
        "QGemm"
        | "QLinearAdd"
        | "QLinearMul"
        | "QLinearConcat"
        | "QLinearSigmoid"
        | "QLinearLeakyRelu"
        | "QLinearSoftmax"
        | "QLinearAveragePool"
        | "QLinearGlobalAveragePool" => Some(Import::One(quantized::operator)),
        _ => None,
    }
}

fn of_classic_model(op: &str) -> Option<Import> {
    use Import::{Any, One};
    Some(match op {
        "Scaler" => One(classic::scaler),
        "Imputer" => One(missing::imputer),
        "ArrayFeatureExtractor" => One(classic::extract_features),
        "LinearRegressor" => One(classic::regressor),
        "LinearClassifier" => Any(classic::classifier),
        "Normalizer" => One(classic::normalizer),
        "OneHotEncoder" => One(encoders::one_hot_encoder),
        "LabelEncoder" => Any(encoders::label_encoder),
        "Binarizer" => One(classic::binarizer),
        "SVMClassifier" => Any(svm::classifier),
        "SVMRegressor" => One(svm::regressor),
        "TreeEnsemble" => One(trees::ensemble),
        "TreeEnsembleRegressor" => One(trees::regressor),
        "TreeEnsembleClassifier" => Any(trees::classifier),
        "ZipMap" => One(classic::zip_map),
        _ => return None,
    })
}

/// What the results of a node are, if an earlier refusal keeps them from being known.
pub(super) fn lost(node: &Node<'_>) -> Lost {
    if node.reads_secret() && !matches!(node.op(), "Shape" | "Size") { Lost::Secret } else { Lost::Public }
}
