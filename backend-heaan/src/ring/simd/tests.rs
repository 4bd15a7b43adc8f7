//! Each instruction set's moves of lanes and bits, against their definitions.

use std::array::from_fn;

use super::{Doubles, Isa, LANE_SOURCES, LANES, MANTISSA, Portable, Vector, dispatch};

dispatch!(fn check_lanes() = check_lanes_kernel);
dispatch!(fn check_bits() = check_bits_kernel);

#[inline(always)]
fn check_lanes_kernel<V: Vector>() {
    let rows: [[f64; LANES]; 4] = from_fn(|row| from_fn(|lane| (row * LANES + lane) as f64));
    let (lanes, x) = (rows[1], V::from_array(rows[1]));
    assert_eq!(x.reverse().to_array(), from_fn(|i| lanes[LANES - 1 - i]));
    assert_eq!(x.double_low().to_array(), from_fn(|i| lanes[i / 2]));
    assert_eq!(V::splat_halves(1.0, 2.0).to_array(), from_fn(|i| (1 + i / 4) as f64));
    for (low, high) in (0..8).flat_map(|low| (0..8).map(move |high| (low, high))) {
        let source = |i: usize| (i & 4) + LANE_SOURCES[[low, high][i / 4] % 4][i % 4];
        assert_eq!(x.shift_halves(low, high).to_array(), from_fn(|i| lanes[source(i)]));
    }
    for (column, found) in V::transpose(rows.map(V::from_array)).into_iter().enumerate() {
        assert_eq!(found.to_array(), from_fn(|i| rows[i % 4][(i & 4) + column]));
    }
}

#[inline(always)]
fn check_bits_kernel<V: Vector>() {
    let widths = (1..=56).filter(|bits| V::PACKS_BITS || bits % 8 == 0);
    for (bits, stretch) in widths.flat_map(|bits| (0..=3).map(move |stretch| (bits, stretch))) {
        let number = |index: usize| (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits) & MANTISSA;
        let bit = |at: usize| (number(at / bits) >> (at % bits) & 1) as u8;
        let bytes: [u8; 64] = from_fn(|byte| (0..8).map(|at| bit(8 * byte + at) << at).sum());
        let expected = from_fn(|lane| ((1 << 52) + number(lane >> stretch)) as f64);
        // SAFETY: there are 64 bytes.
        let found = unsafe { V::load_bits(bytes.as_ptr(), V::spread(bits, stretch)) };
        assert_eq!(found.to_array(), expected, "{bits} bits, stretch {stretch}");
    }
}

#[test]
fn lanes_move_as_defined() {
    Isa::all().for_each(check_lanes);
}

#[test]
fn numbers_of_every_width_and_stretch_are_widened() {
    Isa::all().for_each(check_bits);
}

/// These three are all that sets the portable code of aarch64 apart from what x86 tests.
#[test]
fn portable_fused_products_round_once() {
    let small = 2f64.powi(-30);
    let [above, below, one, minus_one] = [1.0 + small, 1.0 - small, 1.0, -1.0].map(Portable::<true>::splat);
    assert_eq!(above.mul_add(below, minus_one).to_array(), [-small * small; LANES]);
    assert_eq!(above.mul_sub(below, one).to_array(), [-small * small; LANES]);
    assert_eq!(above.neg_mul_add(below, one).to_array(), [small * small; LANES]);
}

#[test]
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
fn aarch64_takes_neon_unless_told_otherwise() {
    let is_portable = std::env::var_os("CHET_SIMD").is_some_and(|name| name.eq_ignore_ascii_case("portable"));
    assert_eq!(Isa::selected(), if is_portable { Isa::Portable } else { Isa::Neon });
}
