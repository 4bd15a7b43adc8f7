//! PNG and JPEG images, scaled as the calibration samples were.

use std::io::Cursor;

use chet_dialects::{Endpoint, Range};
use chet_ir::{Diagnostic, Result, bail, ensure};
use chet_runtime::check_memory;
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageError, ImageReader};

use super::array::shape_text;
use super::{Array, quoted};

/// Four channels of 16 bits, as decoded, turned and converted, and then four values.
const BYTES_PER_PIXEL: u64 = 3 * 8 + 4 * 8;

/// How an input holds an image.
#[derive(Clone, Copy)]
struct Arrangement {
    channels: usize,
    channels_last: bool,
}

fn arrangement(input: &Endpoint, height: usize, width: usize) -> Result<Arrangement> {
    let is = |own: &[usize]| {
        let trim = |shape: &[usize]| shape.iter().copied().skip_while(|&size| size == 1).collect::<Vec<_>>();
        trim(own) == trim(input.given_shape())
    };
    let first = (1..=4).find(|&channels| is(&[channels, height, width]));
    let last = (1..=4).find(|&channels| is(&[height, width, channels]));
    let (name, shape) = (quoted(&input.name), shape_text(input.given_shape()));
    match (first, last) {
        (Some(2..), Some(_)) if height * width > 1 => {
            bail!("the shape {shape} of input {name} does not tell whether channels come first or last";
                help: "give the image as an .npy file")
        }
        (Some(channels), _) => Ok(Arrangement { channels, channels_last: false }),
        (_, Some(channels)) => Ok(Arrangement { channels, channels_last: true }),
        _ if height == width && is(&[height * width]) => Ok(Arrangement { channels: 1, channels_last: false }),
        _ => bail!("the image is {width} pixels wide and {height} high, but input {name} has shape {shape}";
            help: "resize it as the training images were; an input for one image is 1xCxHxW or 1xHxWxC"),
    }
}

/// The value of a white pixel, which only the input's range can tell.
fn white(input: &Endpoint, notices: &mut Vec<String>) -> Result<f64> {
    /// The brightest calibration sample is taken to be at least a quarter as bright as white.
    const DIMMEST: f64 = 0.25;
    /// A range that was given by hand may reach this far, and as far below zero.
    const ROOM: f64 = 1.25;
    let name = quoted(&input.name);
    let whole_pixels = input.port.whole.then_some(Range { low: 0.0, high: 255.0 });
    let Some(range) = input.port.range.or(whole_pixels) else { return Ok(1.0) };
    let reaches =
        |white: f64| range.low >= (1.0 - ROOM) * white && (DIMMEST * white..=ROOM * white).contains(&range.high);
    if reaches(255.0) {
        notices.push(format!("input {name} has the range {range}, so the pixels are read as 0 to 255"));
        return Ok(255.0);
    }
    if reaches(1.0) {
        return Ok(1.0);
    }
    // A small, round range may have been given by hand, with room to spare for pixels from 0 to 1.
    let is_round = [range.low, range.high].iter().all(|end| (2.0 * end).fract() == 0.0 && end.abs() < 16.0);
    ensure!(is_round, "input {name} has the range {range}, so its pixels were neither from 0 to 1 nor from 0 to 255";
        help: "prepare the image as the calibration samples were and save it with numpy.save, or put that step in the model");
    notices.push(format!(
        "the pixels are read as 0 to 1, though input {name} has the range {range}; \
        if the model expects them to fill it, its answer is wrong, and needs them scaled in an .npy file"
    ));
    Ok(1.0)
}

/// Whether a JPEG file has its end marker after its last scan. The decoder fills in what is missing with grey.
fn is_whole_jpeg(bytes: &[u8]) -> bool {
    let (mut at, mut scanned) = (2, false);
    while let Some(&[first, marker]) = bytes.get(at..at + 2) {
        at += match (first, marker) {
            (0xff, 0xd9) => return scanned,
            (0xff, 0xc0..=0xcf | 0xda..=0xfe) => {
                scanned |= marker == 0xda;
                2 + bytes.get(at + 2..at + 4).map_or(0, |length| usize::from(length[0]) << 8 | usize::from(length[1]))
            }
            _ => 1,
        };
    }
    false
}

pub(super) fn read(bytes: &[u8], input: &Endpoint, notices: &mut Vec<String>) -> Result<Array> {
    let damaged = |why: ImageError| Diagnostic::new(format!("cannot decode the image: {}", why.to_string().trim()));
    ensure!(bytes[0] != 0xff || is_whole_jpeg(bytes), "the JPEG image is cut short"; help: "copy or save it again");
    let reader = ImageReader::new(Cursor::new(bytes)).with_guessed_format().map_err(|why| damaged(why.into()))?;
    let mut decoder = reader.into_decoder().map_err(damaged)?;
    let orientation = decoder.orientation().map_err(damaged)?;
    let (mut width, mut height) = decoder.dimensions();
    {
        use Orientation::*;
        if matches!(orientation, Rotate90 | Rotate270 | Rotate90FlipH | Rotate270FlipH) {
            (width, height) = (height, width);
        }
    }
    // The size is checked before any pixel is decoded, so the input's size bounds the memory.
    let Arrangement { channels, channels_last } = arrangement(input, height as usize, width as usize)?;
    let white = white(input, notices)?;
    check_memory(u64::from(width) * u64::from(height) * BYTES_PER_PIXEL, "the image")?;
    let mut image = DynamicImage::from_decoder(decoder).map_err(damaged)?;
    image.apply_orientation(orientation);
    let image = image.into_rgba16();
    let pixels = image.as_raw().as_chunks::<4>().0;

    if channels % 2 == 1 && pixels.iter().any(|pixel| pixel[3] != u16::MAX) {
        let is_mask = pixels.iter().all(|p| p[..3] == pixels[0][..3]) && pixels.iter().any(|p| p[3] != pixels[0][3]);
        ensure!(!is_mask, "the image has one colour and is drawn in transparency alone, which the input has no channel for";
            help: "flatten it onto the background that the training images had");
        notices.push("the input has no alpha channel, so the image's transparency is ignored".into());
    }
    if channels < 3 && pixels.iter().any(|&[red, green, blue, _]| red != green || green != blue) {
        notices.push("the input is grey, so colours are read as 0.299 R + 0.587 G + 0.114 B".into());
    }
    let value = |pixel: usize, channel: usize| {
        let [red, green, blue, alpha] = pixels[pixel].map(f64::from);
        let level = match (channels, channel) {
            (1 | 2, 0) => (299.0 * red + 587.0 * green + 114.0 * blue) / 1000.0,
            (2, _) => alpha,
            _ => [red, green, blue, alpha][channel],
        };
        level * white / f64::from(u16::MAX)
    };
    let area = pixels.len();
    let at = |at| if channels_last { value(at / channels, at % channels) } else { value(at % area, at / area) };
    Ok(Array { shape: input.given_shape().to_vec(), data: (0..area * channels).map(at).collect() })
}
