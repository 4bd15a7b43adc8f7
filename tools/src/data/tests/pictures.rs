use image::{ImageFormat, RgbaImage};

use super::*;

#[test]
fn every_kind_of_image_reads_as_pillow_reads_it() {
    let files = archive("data/images.zip");
    assert_eq!(files.len(), 36);
    for (name, bytes) in files.iter().filter(|(name, _)| !name.ends_with(".npy")) {
        let (_, rgba) = array(&files[&format!("{name}.npy")]);
        let grey = |pixel: usize| 0.299 * rgba[4 * pixel] + 0.587 * rgba[4 * pixel + 1] + 0.114 * rgba[4 * pixel + 2];
        let cases: [(&[usize], Vec<f64>); 6] = [
            (&[1, 5, 6, 4], rgba.clone()),
            (&[1, 5, 6, 3], (0..90).map(|at| rgba[at / 3 * 4 + at % 3]).collect()),
            (&[1, 3, 5, 6], (0..90).map(|at| rgba[at % 30 * 4 + at / 30]).collect()),
            (&[1, 1, 5, 6], (0..30).map(grey).collect()),
            (&[1, 5, 6, 1], (0..30).map(grey).collect()),
            (&[5, 6], (0..30).map(grey).collect()),
        ];
        // JPEG leaves the rounding of its transform and its colour conversion to the decoder.
        let tolerance = if name.ends_with(".jpg") { 3.5 / 255.0 } else { 1e-12 };
        for (shape, expected) in cases {
            let actual = samples(bytes, shape).unwrap().concat();
            assert_eq!(actual.len(), expected.len());
            assert!(actual.iter().zip(&expected).all(|(a, b)| (a - b).abs() < tolerance), "{name} as {shape:?}");
        }
    }
}

#[test]
fn an_image_is_never_resized_guessed_at_or_read_in_part() {
    let files = archive("data/images.zip");
    assert_refused(&files["RGB.png"], &[1, 3, 6, 5], "6 pixels wide and 5 high, but input `x` has shape 1x3x6x5");
    for name in ["RGB.png", "RGB.jpg", "exif1.jpg"] {
        assert!(samples(&files[name][..files[name].len() - 25], &[1, 3, 5, 6]).is_err(), "{name}");
    }
    let mut mask = Cursor::new(Vec::new());
    RgbaImage::from_fn(3, 3, |x, _| [0, 0, 0, 100 * x as u8].into()).write_to(&mut mask, ImageFormat::Png).unwrap();
    assert_refused(mask.get_ref(), &[1, 1, 3, 3], "transparency alone");
    assert_refused(mask.get_ref(), &[1, 3, 3, 3], "first or last");
}

#[test]
fn a_conversion_that_loses_something_is_noticed() {
    let files = archive("data/images.zip");
    let notices = |name: &str| read_bytes(name, &files[name], &[endpoint("x", &[1, 1, 5, 6])]).unwrap().notices.len();
    assert_eq!(["L.png", "LA.png", "RGB.png", "RGBA.png"].map(notices), [0, 1, 1, 2]);
}

#[test]
fn pixels_are_scaled_as_the_calibration_samples_were() {
    let images = archive("data/images.zip");
    let load = |low, high| {
        let mut input = endpoint("x", &[1, 3, 5, 6]);
        input.port.range = Some(chet_dialects::Range { low, high });
        read_bytes("file", &images["P.png"], &[input])
            .map(|loaded| (loaded.samples.concat().concat(), loaded.notices.len()))
    };
    let (unit, bytes) = (load(0.0, 0.98).unwrap(), load(3.0, 241.0).unwrap());
    assert!(unit.0.iter().zip(&bytes.0).all(|(unit, byte)| (255.0 * unit - byte).abs() < 1e-9));
    assert_eq!([bytes.1, load(-1.0, 1.0).unwrap().1], [unit.1 + 1; 2]);
    assert!(load(-0.4242, 2.821).is_err() && load(0.0, 16.0).is_err());
}
