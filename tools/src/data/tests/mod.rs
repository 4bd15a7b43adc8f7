//! The fixtures come from scripts/make_test_data.py.

mod arrays;
mod pictures;
mod tables;

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use chet_dialects::{Endpoint, Port};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Loaded, MAX_VALUES, npy};

pub(crate) fn read_bytes(name: &str, bytes: &[u8], inputs: &[Endpoint]) -> chet_ir::Result<Loaded> {
    super::read_bytes(name, bytes, inputs, false)
}

pub(crate) fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(name)
}

pub(crate) fn unzip(bytes: &[u8]) -> BTreeMap<String, Vec<u8>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).unwrap();
    let entry = |at| {
        let (mut file, mut bytes) = (archive.by_index(at).unwrap(), Vec::new());
        file.read_to_end(&mut bytes).unwrap();
        (file.name().unwrap().to_string(), bytes)
    };
    (0..zip::ZipArchive::new(Cursor::new(bytes)).unwrap().len()).map(entry).collect()
}

pub(crate) fn archive(name: &str) -> BTreeMap<String, Vec<u8>> {
    unzip(&std::fs::read(fixture(name)).unwrap())
}

/// The shape and values of an `.npy` file.
pub(crate) fn array(bytes: &[u8]) -> (Vec<usize>, Vec<f64>) {
    let array = npy::read(bytes, MAX_VALUES, None).unwrap();
    (array.shape, array.data)
}

/// Copies of a file with a few bytes changed or cut out.
pub(crate) fn damaged(bytes: &[u8], count: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut random = ChaCha8Rng::seed_from_u64(bytes.len() as u64);
    (0..count).map(move |_| {
        let mut copy = bytes.to_vec();
        for _ in 0..random.random_range(1..4) {
            let at = random.random_range(0..copy.len());
            match random.random_range(0..8) {
                0 => drop(copy.drain(at..at + 1)),
                1..4 => copy[at] = random.random_range(0..8),
                4 => copy[at] = random.random(),
                _ => copy[at] ^= 1 << random.random_range(0..8),
            }
        }
        copy
    })
}

fn endpoint(name: &str, shape: &[usize]) -> Endpoint {
    Endpoint { name: name.into(), shape: shape.into(), port: Port::default(), values: Vec::new() }
}

/// Each sample's values, for one input of this shape.
fn samples(bytes: &[u8], shape: &[usize]) -> Result<Vec<Vec<f64>>, String> {
    let loaded = read_bytes("file", bytes, &[endpoint("x", shape)]).map_err(|error| error.to_string())?;
    Ok(loaded.samples.concat())
}

#[track_caller]
fn assert_refused(bytes: &[u8], shape: &[usize], cause: &str) {
    let error = samples(bytes, shape).unwrap_err();
    assert!(error.contains(cause), "{error}");
}

#[test]
fn a_damaged_file_gives_whole_finite_samples_or_an_error() {
    let (arrays, images) = (archive("data/arrays.zip"), archive("data/images.zip"));
    let files: [(&[u8], &[usize]); 5] = [
        (&arrays["f16-big-columns.npy"], &[1, 3, 4]),
        (&npz_of_one(), &[1, 2]),
        (&images["P.png"], &[1, 3, 5, 6]),
        (&images["exif6.jpg"], &[1, 3, 5, 6]),
        ("sep=;\ntitle\n;a;b\n0;1,5;\"1.234,5\"\n1;−2;3e2\n".as_bytes(), &[1, 2]),
    ];
    for (bytes, shape) in files {
        for sample in damaged(bytes, 2000).flat_map(|bytes| samples(&bytes, shape)).flatten() {
            assert!(sample.len() == shape.iter().product::<usize>() && sample.iter().all(|x| x.is_finite()));
        }
    }
}

fn npz_of_one() -> Vec<u8> {
    super::npz::encode([("any", arrays::counting(&[3, 2]))].into_iter()).unwrap()
}
