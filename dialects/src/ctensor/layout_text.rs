//! The text of a layout: `[3#1, 26:32, 26(13:2 2:1)], offset 33, copies [2:1024], junk`.

use std::fmt;

use chet_ir::{Parser, Result};

use super::{Axis, Digit, Layout, Repeat};

fn parse_digit(extent: usize, parser: &mut Parser<'_>) -> Result<Digit> {
    let outer = parser.eat("#");
    if !outer && !parser.eat(":") {
        return Err(parser.expected("`:` and a stride in slots, or `#` and a stride in ciphertexts"));
    }
    Ok(Digit { extent, stride: parser.count()?, outer })
}

fn parse_axis(parser: &mut Parser<'_>) -> Result<Axis> {
    let size = parser.count()?;
    if !parser.eat("(") {
        return parse_digit(size, parser).map(Axis::from);
    }
    let mut digits = Vec::new();
    while !parser.eat(")") {
        digits.push(parse_digit(parser.count()?, parser)?);
    }
    Ok(Axis { size, digits })
}

fn parse_repeat(parser: &mut Parser<'_>) -> Result<Repeat> {
    let count = parser.count()?;
    parser.expect(":")?;
    Ok(Repeat { count, stride: parser.count()? })
}

impl Layout {
    pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Self> {
        let mut layout = Self { axes: parser.list("[", "]", parse_axis)?, ..Self::default() };
        while parser.eat(",") {
            if parser.eat("offset") {
                layout.offset = parser.count()?;
            } else if parser.eat("copies") {
                layout.copies = parser.list("[", "]", parse_repeat)?;
            } else if parser.eat("junk") {
                layout.junk = true;
            } else {
                return Err(parser.expected("`offset`, `copies` or `junk`"));
            }
        }
        Ok(layout)
    }
}

fn joined<T: fmt::Display>(f: &mut fmt::Formatter<'_>, items: &[T], separator: &str) -> fmt::Result {
    items.iter().enumerate().try_for_each(|(at, item)| write!(f, "{}{item}", if at == 0 { "" } else { separator }))
}

impl fmt::Display for Digit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.extent, if self.outer { '#' } else { ':' }, self.stride)
    }
}

impl fmt::Display for Repeat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.count, self.stride)
    }
}

impl fmt::Display for Axis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.digits[..] {
            [digit] if digit.extent == self.size => digit.fmt(f),
            _ => {
                write!(f, "{}(", self.size).and_then(|()| joined(f, &self.digits, " ")).and_then(|()| f.write_str(")"))
            }
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[")?;
        joined(f, &self.axes, ", ")?;
        f.write_str("]")?;
        if self.offset > 0 {
            write!(f, ", offset {}", self.offset)?;
        }
        if !self.copies.is_empty() {
            f.write_str(", copies [")?;
            joined(f, &self.copies, ", ")?;
            f.write_str("]")?;
        }
        f.write_str(if self.junk { ", junk" } else { "" })
    }
}
