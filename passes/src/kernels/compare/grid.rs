//! Where the kernel's values lie.
//!
//! Its slots are cut into *lines* of equal width. A line's positions take the top bits of the slot index, so a move
//! within a line wraps around and needs one diagonal for each position. Lines lie side by side in the low bits, and
//! those that share ciphertexts are a *block*.

use chet_dialects::ctensor::{Axis, Digit, Layout, Position, Repeat};
use chet_dialects::tensor::MAX_PATH_COMPARISONS;
use chet_dialects::{Float, RADIX};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Grid {
    pub slots: usize,
    pub float: Float,
    /// The positions of a line.
    pub width: usize,
    /// The digits that share a ciphertext. Merging them takes rotations, but a small model then fills its slots.
    pub lanes: usize,
    /// Whether the client repeats its columns to fill a block.
    pub repeats: bool,
}

impl Grid {
    /// The widths that a line may have, rising.
    pub fn widths() -> impl Iterator<Item = usize> {
        (RADIX.ilog2()..=MAX_PATH_COMPARISONS.ilog2()).map(|bits| 1 << bits)
    }

    /// Every grid of a width.
    pub fn all(slots: usize, float: Float, width: usize) -> impl Iterator<Item = Self> {
        let most = float.digits().min((slots / width).max(1));
        let lanes = (0..=most.ilog2()).map(|bits| 1 << bits);
        lanes.flat_map(move |lanes| [true, false].map(|repeats| Self { slots, float, width, lanes, repeats }))
    }

    /// The slots from one position to the next, and so the lines of a block that holds no digits.
    pub fn pitch(self) -> usize {
        (self.slots / self.width).max(1)
    }

    /// The lines of a block that holds digits.
    pub fn source_lines(self) -> usize {
        self.pitch() / self.lanes
    }

    /// The ciphertexts of a block: several if a line is wider than the slots.
    pub fn parts(self) -> usize {
        (self.width / self.slots).max(1)
    }

    /// The digits that have ciphertexts of their own.
    pub fn outer_digits(self) -> usize {
        self.float.digits() / self.lanes
    }

    /// The digit in a lane of the ciphertexts for an outer digit. Lanes are the more significant.
    pub fn digit(self, outer: usize, lane: usize) -> usize {
        lane * self.outer_digits() + outer
    }

    /// How often each element of a digit's code stands in a line, side by side.
    pub fn code_copies(self) -> usize {
        (self.width / RADIX).min(self.slots)
    }

    /// The ciphertexts that one digit's code takes in a block.
    pub fn code_parts(self) -> usize {
        (RADIX * self.code_copies() / self.slots).max(1)
    }

    fn place(self, line: usize, lines: usize, position: usize, parts: usize) -> Position {
        let in_ciphertext = self.slots / self.pitch();
        Position {
            ciphertext: (line / lines * parts + position / in_ciphertext) as u32,
            slot: (position % in_ciphertext * self.pitch() + line % lines) as u32,
        }
    }

    fn in_lane(self, first: Position, lane: usize) -> Position {
        Position { slot: first.slot + (lane * self.source_lines()) as u32, ..first }
    }

    /// A position of a line that holds leaves, or their comparisons.
    pub fn target(self, line: usize, position: usize) -> Position {
        self.place(line, self.pitch(), position, self.parts())
    }

    /// A position of a line that holds one column's comparisons, in a lane.
    pub fn source(self, line: usize, position: usize, lane: usize) -> Position {
        self.in_lane(self.place(line, self.source_lines(), position, self.parts()), lane)
    }

    /// A copy of an element of a digit's code, in a line of the table of columns.
    pub fn code(self, line: usize, element: usize, copy: usize, lane: usize) -> Position {
        let position = element * self.code_copies() + copy;
        self.in_lane(self.place(line, self.source_lines(), position, self.code_parts()), lane)
    }

    /// How many lines of a block hold each column of an input with so many.
    pub fn column_copies(self, columns: usize) -> usize {
        if self.repeats { (self.source_lines() / columns).max(1) } else { 1 }
    }

    /// The layout of an input: each column's code in a line, as in the table of columns.
    pub fn input_layout(self, columns: usize) -> Layout {
        let lines = self.source_lines();
        let parts = self.code_parts();
        let axis = |size: usize, digits: [Digit; 2]| Axis {
            size,
            digits: digits.into_iter().filter(|digit| digit.extent > 1).collect(),
        };
        let blocks = Digit::ciphertexts(columns.div_ceil(lines), self.outer_digits() * parts);
        let code_slots = Digit::slots(RADIX / parts, self.code_copies() * self.pitch());
        let axes = [
            axis(columns, [blocks, Digit::slots(columns.min(lines), 1)]),
            axis(
                self.float.digits(),
                [Digit::slots(self.lanes, lines), Digit::ciphertexts(self.outer_digits(), parts)],
            ),
            axis(RADIX, [Digit::ciphertexts(parts, 1), code_slots]),
        ];
        let copies = [
            Repeat { count: self.column_copies(columns), stride: columns },
            Repeat { count: self.code_copies(), stride: self.pitch() },
        ];
        Layout {
            axes: axes.into_iter().filter(|axis| axis.size > 1).collect(),
            copies: copies.into_iter().filter(|repeat| repeat.count > 1).collect(),
            ..Layout::default()
        }
    }
}
