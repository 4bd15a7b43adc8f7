use chet_dialects::{FinishOp, Step};

use super::*;
use crate::data::{Array, check_destination, read, render, write};

/// An `.npy` file of 0, 1, 2 and so on.
pub(super) fn counting(shape: &[usize]) -> Vec<u8> {
    let data = (0..shape.iter().product()).map(|at: usize| at as f64).collect();
    npy::encode(&Array { shape: shape.into(), data }, false)
}

fn with_header(header: &str) -> Vec<u8> {
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes()].concat()
}

#[test]
fn every_type_byte_order_and_axis_order_gives_the_same_numbers() {
    let files = archive("data/arrays.zip");
    assert_eq!(files.len(), 57);
    for (name, bytes) in files {
        let value = |at: i32| match name.as_bytes()[0] {
            b'b' => f64::from(at % 2),
            b'u' => f64::from(at),
            b'i' => f64::from(at - 12),
            _ => f64::from(at - 12) / 4.0,
        };
        let expected = [0..12, 12..24].map(|sample| sample.map(value).collect::<Vec<_>>());
        assert_eq!(samples(&bytes, &[1, 3, 4]).unwrap(), expected, "{name}");
    }
}

#[test]
fn the_first_axis_counts_samples() {
    let cases: [(&[usize], &[usize], usize); 7] = [
        (&[6, 3], &[2, 3], 3),
        (&[5, 2, 3], &[2, 3], 5),
        (&[3, 4], &[1, 3, 4], 1),
        (&[3, 4], &[1, 1, 3, 4], 1),
        (&[8], &[4], 2),
        (&[3], &[], 3),
        (&[], &[1], 1),
    ];
    for (given, wanted, count) in cases {
        assert_eq!(samples(&counting(given), wanted).unwrap().len(), count, "{given:?} for {wanted:?}");
    }
}

#[test]
fn other_shapes_are_refused_with_both_named() {
    assert_refused(&counting(&[2, 4, 5, 3]), &[1, 3, 4, 5], "shape 2x4x5x3, but input `x` has shape 1x3x4x5");
    assert_refused(&counting(&[2, 4, 5, 3]), &[1, 3, 4, 5], "moveaxis(x, -1, 1)");
    assert_refused(&counting(&[2, 3, 4, 5]), &[1, 4, 5, 3], "moveaxis(x, 1, -1)");
    assert_refused(&counting(&[1, 3, 4, 4]), &[1, 1, 4, 4], "shape 1x3x4x4");
    assert_refused(&counting(&[2, 16]), &[1, 1, 4, 4], "x.reshape(-1, 1, 4, 4)");
    assert_refused(&counting(&[3, 4]), &[2, 4], "a multiple of 2");
    assert_refused(&counting(&[8]), &[1, 4], "shape 8");
    assert_refused(&counting(&[0, 4]), &[1, 4], "holds no sample");
}

#[test]
fn a_bad_array_is_refused_by_its_cause() {
    let (whole, header) = (counting(&[2]), |descr, shape| {
        with_header(&format!("{{'descr': {descr}, 'fortran_order': False, 'shape': {shape}, }}"))
    });
    assert_refused(&whole[..whole.len() - 1], &[2], "cut short");
    assert_refused(&[&whole[..], &whole].concat(), &[2], "more bytes follow");
    assert_refused(&header("'|O'", "(2,)"), &[2], "pickled");
    assert_refused(&header("'<U3'", "(2,)"), &[2], "not numeric");
    assert_refused(&header("[('a', '<f4')]", "(2,)"), &[2], "records");
    assert_refused(&header("'<f4'", "(4294967296, 4294967296)"), &[2], "past the limit");
    assert_refused(&header("'<f8'", "(200000000,)"), &[2], "cut short");
    assert_refused(&[header("'<c8'", "()"), vec![1; 8]].concat(), &[1], "complex");
    assert_refused(&[header("'<f16'", "()"), (0x3fffu128 << 112).to_le_bytes().into()].concat(), &[1], "long double");
    let nan = npy::encode(&Array { shape: vec![2, 2], data: vec![0.0, 0.0, 0.0, f64::NAN] }, false);
    assert_refused(&nan, &[1, 2], "sample 1 of input `x` holds NaN at position 1");
    assert_refused(b"", &[2], "empty");
    assert_refused(b"GIF89a\x01\0\x01\0", &[2], "not .npy, .npz, PNG, JPEG or CSV");
}

#[test]
fn an_archive_gives_each_input_the_array_of_its_name() {
    let load = |inputs: &[Endpoint]| read(&fixture("data/named.npz"), inputs, false).map_err(|error| error.to_string());
    let loaded = load(&[endpoint("a", &[1, 2]), endpoint("b", &[1, 1])]).unwrap();
    assert_eq!(loaded.samples, [[vec![1.0, 2.0], vec![5.0]], [vec![3.0, 4.0], vec![6.0]]]);
    assert!(load(&[endpoint("c", &[1, 2])]).unwrap_err().contains("no array is named `c`"));
    let uneven = load(&[endpoint("a", &[1, 2]), endpoint("other", &[1])]).unwrap_err();
    assert!(uneven.contains("2 samples of input `a`, but 3 of `other`"), "{uneven}");
    assert_eq!(samples(&npz_of_one(), &[1, 2]).unwrap().len(), 3);
}

#[test]
fn an_archive_with_a_changed_value_fails_its_checksum() {
    let mut bytes = npz_of_one();
    let at = bytes.windows(8).position(|window| window == 5f64.to_le_bytes()).unwrap();
    bytes[at] ^= 1;
    assert_refused(&bytes, &[1, 2], "damaged");
}

#[test]
fn results_are_joined_along_the_first_axis_in_every_format() {
    let mut label = endpoint("=class, \"best\"", &[1, 2]);
    label.port.finish = Some(Step::along(FinishOp::ArgMax, 1, &[1]).into());
    let (outputs, folder) = ([endpoint("y", &[1, 2]), label], tempfile::tempdir().unwrap());
    let results = [vec![vec![0.5, -1.0], vec![0.0]], vec![vec![1e-9, 3.0], vec![1.0]]];
    let written = |name: &str, outputs: &[Endpoint]| {
        write(&folder.path().join(name), outputs, &results).unwrap();
        std::fs::read(folder.path().join(name)).unwrap()
    };
    assert_eq!(array(&written("a.NPY", &outputs[..1])), (vec![2, 2], vec![0.5, -1.0, 1e-9, 3.0]));
    assert_eq!(array(&unzip(&written("a.npz", &outputs))["=class, \"best\".npy"]), (vec![2], vec![0.0, 1.0]));
    assert_eq!(written("a.csv", &outputs[..1]), b"0.5,-1.0\n1e-9,3.0\n");
    assert_eq!(written("a.csv", &outputs), b"y[0],y[1],\"'=class, \"\"best\"\"\"\n0.5,-1.0,0\n1e-9,3.0,1\n");
    let json: serde_json::Value = serde_json::from_slice(&written("a.json", &outputs)).unwrap();
    assert_eq!(json, serde_json::json!({"y": [[0.5, -1.0], [1e-9, 3.0]], "=class, \"best\"": [0, 1]}));
    assert_eq!(render(&outputs[..1], &results).unwrap(), "y [2, 2]\n   0.500000  -1.000000\n   0.000000   3.000000\n");

    for name in ["b.npy", "b.xlsx", "missing/b.csv"] {
        assert!(check_destination(&folder.path().join(name), &outputs).is_err());
    }
    check_destination(&folder.path().join("b.csv"), &outputs).unwrap();
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 4);
}

#[test]
fn the_columns_of_a_data_frame_serve_inputs_of_one_value_or_one_of_a_row() {
    let column = |values: [f64; 2]| npy::encode(&Array { shape: vec![2], data: values.into() }, false);
    let frame =
        crate::data::npz::encode([("Mass (kg)", column([1.0, 2.0])), ("age", column([3.0, 4.0]))].into_iter()).unwrap();
    let load = |inputs: &[Endpoint]| read_bytes("file", &frame, inputs).unwrap();
    assert_eq!(
        load(&[endpoint("age", &[1, 1]), endpoint("Mass__kg_", &[1, 1])]).samples,
        [[[3.0], [1.0]], [[4.0], [2.0]]]
    );
    let mut row = [endpoint("x", &[1, 2])];
    assert_eq!(load(&row).columns, ["Mass (kg)", "age"]);
    row[0].port.columns = vec!["AGE".into(), "mass (kg)".into()];
    assert_eq!(load(&row).samples, [[[3.0, 1.0]], [[4.0, 2.0]]]);
}

#[test]
fn classes_are_written_by_name_and_stay_text() {
    let mut outputs = [endpoint("label", &[1, 2]), endpoint("p", &[1, 2])];
    outputs[0].port.finish = Some(Step::along(FinishOp::ArgMax, 1, &[1]).into());
    outputs.iter_mut().for_each(|output| output.port.classes = vec!["cat".into(), "a;=1+1".into()]);
    let results = [vec![vec![1.0], vec![0.25, 0.75]], vec![vec![f64::NAN], vec![f64::NAN; 2]]];
    let folder = tempfile::tempdir().unwrap();
    let written = |name: &str| {
        write(&folder.path().join(name), &outputs, &results).unwrap();
        std::fs::read(folder.path().join(name)).unwrap()
    };
    assert_eq!(written("a.csv"), b"label,p[cat],\"p[a;'=1+1]\"\n\"a;'=1+1\",0.25,0.75\n-1,NaN,NaN\n");
    assert_eq!(written("a.json"), b"{\"label\":[\"a;=1+1\",null],\"p\":[[0.25,0.75],[null,null]]}\n");
    assert_eq!(array(&unzip(&written("a.npz"))["label.npy"]).1, [1.0, -1.0]);
}
