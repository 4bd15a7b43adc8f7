//! The names that each released version of the format knows. These lists never change.
//!
//! Each function gives two lists of names, parted by spaces: those of version 1, and those that version 2 added.

/// For each released version, the names that it added.
pub(super) type Names = [&'static str; 2];

const NONE: Names = ["", ""];

pub(super) const HEADER: Names = ["slots batch layout params keys inputs outputs", "serves efforts"];

pub(super) const PORT: Names = [
    "name packing range tolerance approximation_error finish guard gain bits probes",
    "accepted column_stride limit proved magnification classes columns whole one_hot units layers drawn",
];

pub(super) const NOTES: Names = ["range gain rms bits weight_bits packing parts schedule", "guard"];

pub(super) const SCHEDULE: Names = ["kernel fold", "spread"];

pub(super) const TENSOR_OPS: Names = [
    "constant identity conv conv_transpose avg_pool matmul batch_norm add sub mul poly chebyshev activation reshape \
     transpose concat gather pad broadcast sum",
    "max_pool max div softmax normalize norm lp_normalize reduce_max reduce_min",
];

pub(super) const INSTRUCTIONS: Names = [
    "encrypt decrypt copy free encode decode rot_left rot_right add add_plain add_scalar sub sub_plain sub_scalar mul \
     mul_plain mul_scalar div_scalar max_scalar_div mul_no_relin relinearize bootstrap rescale drop_level rot_many \
     weighted_sum linear server",
    "",
];

/// The attributes of a `tensor` or `ctensor` op.
pub(super) fn tensor_attributes(op: &str) -> Names {
    match op {
        "constant" => ["value", ""],
        "conv" => ["strides pads dilations groups", ""],
        "conv_transpose" => ["strides pads dilations output_padding groups", ""],
        "avg_pool" => ["window strides pads dilations ceil_mode count_include_pad", ""],
        "max_pool" => ["", "window strides pads dilations ceil_mode"],
        "batch_norm" => ["epsilon", ""],
        "softmax" => ["", "axis log"],
        "normalize" => ["", "axes epsilon center"],
        "norm" | "lp_normalize" => ["", "axes p"],
        "poly" => ["coefficients", ""],
        "chebyshev" => ["coefficients domain", ""],
        "activation" => ["function alpha beta", ""],
        "reshape" | "broadcast" => ["shape", ""],
        "transpose" => ["permutation", ""],
        "concat" => ["axis", ""],
        "gather" => ["axis indices", ""],
        "pad" => ["pads value", ""],
        "sum" => ["axes", ""],
        "reduce_max" | "reduce_min" => ["", "axes"],
        _ => NONE,
    }
}

/// The attributes of an instruction.
pub(super) fn hisa_attributes(op: &str) -> Names {
    match op {
        "encode" => ["values", ""],
        "rot_left" | "rot_right" | "rot_many" | "div_scalar" => ["by", ""],
        "add_scalar" | "sub_scalar" => ["value", ""],
        "mul_scalar" => ["value scale", ""],
        "max_scalar_div" => ["bound", ""],
        "bootstrap" => ["", "period"],
        "rescale" => ["count", ""],
        "drop_level" => ["to", ""],
        "weighted_sum" => ["weights scale", ""],
        "linear" => ["outputs scale terms", "horner"],
        "server" => ["program", ""],
        _ => NONE,
    }
}

/// The fields, or the words, inside an attribute. `owner` is the attribute that holds it in turn, if any does.
pub(super) fn contents(owner: &str, attribute: &str) -> Names {
    match (owner, attribute) {
        ("", "inputs" | "outputs") => PORT,
        ("", "schedule") => SCHEDULE,
        ("", "params") => ["ring log_n security primes special digits modulus_bits", "tiers bootstrap"],
        ("params", "tiers") => ["", "level special digits"],
        ("params", "bootstrap") => [
            "",
            "periods input_level to_coefficients magnitude gain ratio sine_scale range degree double_angles baby_steps \
             to_slots sine carriers special digits low_special sparse_prime sparse_special ring_doublings \
             return_special return_digits",
        ],
        ("", "keys") | ("keys", "tiers") => ["rotations levels relin", "tiers"],
        ("", "terms") => ["output giant input baby weights", ""],
        (_, "finish") => ["op axis shape labels", "inputs places function alpha beta count indices"],
        (_, "one_hot") => ["", "shape groups numbers words"],
        ("one_hot", "groups") => ["", "elements count values first wraps ignores_others"],
        (_, "units") => ["", "sizes origins stride"],
        ("params", "ring") => ["real complex", ""],
        (_, "kernel") => ["diagonal shift reduce replicate", "total"],
        ("finish", "op") => [
            "softmax log_softmax argmax argmax_last",
            "top_k top_k_indices sign activation log power affine add mul sum concat gather transpose broadcast slice",
        ],
        (_, "function") => [
            "sigmoid tanh silu gelu gelu_tanh softplus softsign mish exp erf elu celu selu relu leaky_relu \
             hard_sigmoid hard_swish clip abs sin cos",
            "reciprocal sqrt rsqrt log pow",
        ],
        (
            _,
            "guard" | "ceil_mode" | "count_include_pad" | "proved" | "whole" | "drawn" | "log" | "center" | "horner"
            | "wraps" | "ignores_others",
        ) => ["true false", ""],
        _ => NONE,
    }
}
