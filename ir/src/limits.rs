//! Bounds on what a program may ask for. They are far above real use, and keep a bad file from exhausting the machine.

/// Bytes in a `.chet` file.
pub const MAX_TEXT_BYTES: u64 = 2 << 30;
/// Bytes in a weights file.
pub const MAX_WEIGHTS_BYTES: u64 = 16 << 30;
/// Brackets open at once in an attribute.
pub const MAX_NESTING: usize = 32;
/// Axes of a tensor.
pub const MAX_RANK: usize = 12;
/// Elements of a tensor.
pub const MAX_ELEMENTS: usize = 1 << 27;
/// Results of one op.
pub const MAX_RESULTS: usize = 1 << 16;

/// The number of elements in a tensor of this shape, or why no such tensor may exist.
pub fn element_count(shape: &[usize]) -> Result<usize, String> {
    if shape.len() > MAX_RANK {
        return Err(format!("a tensor has {} axes, and the limit is {MAX_RANK}", shape.len()));
    }
    if shape.contains(&0) {
        return Err(format!("a tensor of shape {shape:?} is empty"));
    }
    (shape.iter().try_fold(1usize, |count, &size| count.checked_mul(size)).filter(|&count| count <= MAX_ELEMENTS))
        .ok_or_else(|| format!("a tensor of shape {shape:?} is past the limit of {MAX_ELEMENTS} elements"))
}
