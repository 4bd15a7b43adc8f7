//! The declarations of the instructions.

use std::collections::BTreeMap;

use chet_ir::{Sparse, ops, record, words};

use super::Scale;

words! {
    /// A group of instructions that a backend has or lacks as a whole.
    pub enum Profile {
        /// Encryption and memory.
        Encryption = "Encryption",
        /// Encoding, rotation and arithmetic.
        Integers = "Integers",
        /// Rescaling.
        Division = "Division",
        /// Relinearisation apart from multiplication.
        Relin = "Relin",
        /// Bootstrapping.
        Bootstrap = "Bootstrap",
        /// Compounds of the others that run faster as one.
        Fused = "Fused",
    }
}

record! {
    /// One product of `hisa.linear`: `result[output] += rot_left(weights * rot_left(operand[input], baby), giant)`.
    pub struct Term {
        /// The result that it adds to.
        output: usize = 0,
        /// The left rotation after the product.
        giant: usize = 0,
        /// The operand that it reads.
        input: usize = 0,
        /// The left rotation before the product.
        baby: usize = 0,
        /// The plaintext's slots, padded with zeros.
        weights: Sparse,
    }
}

ops! {
    /// An instruction.
    pub enum HisaOp {
        /// Encrypts a plaintext.
        Encrypt = "encrypt" ("pt", 1, 1),
        /// Decrypts a ciphertext to a plaintext. It needs the secret key, so a server refuses it.
        Decrypt = "decrypt" ("ct", 1, 1),
        /// A second ciphertext with the same contents.
        Copy = "copy" ("ct", 1, 1),
        /// Releases a ciphertext or plaintext, which is dead after it.
        Free = "free" ("handle", 1, 1),
        /// Encodes a vector, padded with zeros, at the level and scale of the result's type.
        Encode = "encode" ("[vector]", 0, 1) {
            /// The vector, if it is not an operand.
            values: Option<Sparse> = None,
        },
        /// The vector that a plaintext holds.
        Decode = "decode" ("pt", 1, 1),
        /// Moves each slot towards slot 0, and around.
        RotLeft = "rot_left" ("ct", 1, 1) {
            /// How far.
            by: usize,
        },
        /// Moves each slot away from slot 0, and around.
        RotRight = "rot_right" ("ct", 1, 1) {
            /// How far.
            by: usize,
        },
        /// Adds ciphertexts of one level and scale.
        Add = "add" ("ct, ct", 2, 2),
        /// Adds a plaintext of the same level and scale.
        AddPlain = "add_plain" ("ct, pt", 2, 2),
        /// Adds a number to every slot.
        AddScalar = "add_scalar" ("ct", 1, 1) {
            /// The number.
            value: f64,
        },
        /// Subtracts ciphertexts of one level and scale.
        Sub = "sub" ("ct, ct", 2, 2),
        /// Subtracts a plaintext of the same level and scale.
        SubPlain = "sub_plain" ("ct, pt", 2, 2),
        /// Subtracts a number from every slot.
        SubScalar = "sub_scalar" ("ct", 1, 1) {
            /// The number.
            value: f64,
        },
        /// Multiplies ciphertexts of one level, and relinearises. The scales multiply.
        Mul = "mul" ("ct, ct", 2, 2),
        /// Multiplies by a plaintext of the same level. The scales multiply.
        MulPlain = "mul_plain" ("ct, pt", 2, 2),
        /// Multiplies by the integer nearest `value * scale`. The scales multiply. With a scale of `1 / |value|` the
        /// integer is 1 or -1: the number goes into the result's scale, exactly and at no cost.
        MulScalar = "mul_scalar" ("ct", 1, 1) {
            /// The number.
            value: f64,
            /// The scale at which it is encoded, in a placed module.
            scale: Scale = Scale::ONE,
        },
        /// Divides the integers in a ciphertext, its scale and its modulus. The values stay. The divisor must be one that
        /// `max_scalar_div` would give.
        DivScalar = "div_scalar" ("ct[, divisor]", 1, 2) {
            /// The divisor, if it is not an operand.
            by: Option<u64> = None,
        },
        /// The largest divisor that a ciphertext allows, up to a bound: its last prime, or a power of two. Else 1.
        MaxScalarDiv = "max_scalar_div" ("ct", 1, 1) {
            /// The bound.
            bound: u64,
        },
        /// Multiplies ciphertexts of one level. The result has degree 2.
        MulNoRelin = "mul_no_relin" ("ct, ct", 2, 2),
        /// Brings a ciphertext of degree 2 back to degree 1.
        Relinearize = "relinearize" ("ct", 1, 1),
        /// Refreshes a ciphertext to the level and scale of the result's type. Under encryption it needs `bootstrap`
        /// in the module's `params`, which bounds the operand's level and size and the result's scale.
        Bootstrap = "bootstrap" ("ct", 1, 1) {
            /// A power of two of slots after which the operand repeats. A short one is faster. Default: all slots.
            period: Option<usize> = None,
        },
        /// `div_scalar` by each of the last primes, with one rounding.
        Rescale = "rescale" ("ct", 1, 1) {
            /// How many primes.
            count: usize = 1,
        },
        /// Lowers the level and keeps the scale, as a `mul_scalar` and a `div_scalar` by the same integer would.
        DropLevel = "drop_level" ("ct", 1, 1) {
            /// The new level.
            to: usize,
        },
        /// Several left rotations of one ciphertext, which share the first half of their work.
        RotMany = "rot_many" ("ct", 1, 1) {
            /// The rotation of each result.
            by: Vec<usize>,
        },
        /// A sum of ciphertexts of one level, each times a number.
        WeightedSum = "weighted_sum" ("ct, ...", 1, usize::MAX) {
            /// The number for each operand.
            weights: Vec<f64>,
            /// The result's scale, in a placed module. Each number is encoded at what its operand lacks of it.
            scale: Scale = Scale::ONE,
        },
        /// A whole baby-step giant-step product of ciphertexts of one level. A result without terms is zero.
        Linear = "linear" ("ct, ...", 1, usize::MAX) {
            /// The number of results.
            outputs: usize = 1,
            /// The results' scale, in a placed module. Each plaintext is encoded at what its operand lacks of it.
            scale: Scale = Scale::ONE,
            /// The products: `{output, giant, input, baby, weights}`.
            terms: Vec<Term>,
            /// Whether each result takes its giant steps by Horner's rule. It then needs the key of the least, and of
            /// the distance from each to the next, so evenly spaced ones share a key.
            horner: bool = false,
        },
        /// In a client file: stands for the whole of the server's program, with the results' types written out.
        Server = "server" ("ct, ...", 0, usize::MAX) {
            /// The fingerprint of that program.
            program: String,
        },
    }
}

impl Term {
    /// Whether it adds nothing, so that its rotations are skipped.
    pub fn is_zero(&self) -> bool {
        self.weights.values().iter().all(|&weight| weight == 0.0)
    }
}

/// For each `(output, giant)` of some terms: the distance down to that output's next giant step, or to zero.
pub fn horner_steps(terms: &[Term], slots: usize) -> BTreeMap<(usize, usize), usize> {
    let present = terms.iter().filter(|term| !term.is_zero());
    let mut steps: BTreeMap<_, _> = present.map(|term| ((term.output, term.giant % slots), 0)).collect();
    let mut below = (0, 0);
    for (&(output, giant), step) in &mut steps {
        *step = if output == below.0 { giant - below.1 } else { giant };
        below = (output, giant);
    }
    steps
}

impl HisaOp {
    /// The profile that the instruction belongs to.
    pub fn profile(&self) -> Profile {
        use HisaOp::*;
        match self {
            Encrypt | Decrypt | Copy | Free | Server { .. } => Profile::Encryption,
            DivScalar { .. } | MaxScalarDiv { .. } => Profile::Division,
            MulNoRelin | Relinearize => Profile::Relin,
            Bootstrap { .. } => Profile::Bootstrap,
            Rescale { .. } | DropLevel { .. } | RotMany { .. } | WeightedSum { .. } | Linear { .. } => Profile::Fused,
            _ => Profile::Integers,
        }
    }

    /// Whether its result's level does not come from an operand's.
    pub fn starts_afresh(&self) -> bool {
        matches!(self, Self::Encrypt | Self::Bootstrap { .. })
    }

    /// Whether it may be written with `_assign` after its name, to work in place on its first operand.
    pub fn has_assign_form(&self) -> bool {
        use HisaOp::*;
        match self.profile() {
            Profile::Integers => !matches!(self, Encode { .. } | Decode),
            _ => matches!(
                self,
                DivScalar { .. } | MulNoRelin | Relinearize | Bootstrap { .. } | Rescale { .. } | DropLevel { .. }
            ),
        }
    }

    /// The left rotations that it does, each below `slots`, with repeats and without zeros.
    pub fn rotations(&self, slots: usize) -> Vec<usize> {
        let mut steps = match self {
            Self::RotLeft { by } => vec![by % slots],
            Self::RotRight { by } => vec![(slots - by % slots) % slots],
            Self::RotMany { by } => by.iter().map(|by| by % slots).collect(),
            Self::Linear { terms, horner: true, .. } => {
                let giants = horner_steps(terms, slots).into_values();
                terms.iter().map(|term| term.baby % slots).chain(giants).collect()
            }
            Self::Linear { terms, .. } => {
                terms.iter().flat_map(|term| [term.baby % slots, term.giant % slots]).collect()
            }
            _ => Vec::new(),
        };
        steps.retain(|&step| step != 0);
        steps
    }
}
