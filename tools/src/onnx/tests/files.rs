use super::writer::{Message, assert_refused, graph, node, result, tensor};
use super::*;

fn times(weights: Message) -> Vec<u8> {
    graph([node("y Mul x w")], "y").input("x", &[2]).weight(weights).model(17)
}

#[test]
fn weights_read_the_same_in_every_type_and_field() {
    let (single, double) =
        ([1.5f32, -2.0].map(f32::to_le_bytes).concat(), [1.5f64, -2.0].map(f64::to_le_bytes).concat());
    let forms = [
        tensor("w", 1, &[2]).bytes(9, &single),
        tensor("w", 1, &[2]).bytes(4, &single[..4]).bytes(4, &single[4..]),
        tensor("w", 11, &[2]).bytes(9, &double),
        tensor("w", 11, &[2]).bytes(10, &double),
        tensor("w", 10, &[2]).bytes(9, [0, 0x3e, 0, 0xc0]),
        tensor("w", 10, &[2]).ints(5, &[0x3e00, 0xc000]),
        tensor("w", 16, &[2]).ints(5, &[0x3fc0, 0xc000]),
    ];
    forms.into_iter().for_each(|weights| assert_eq!(result(&times(weights), &[2.0, 3.0]), [3.0, -6.0]));
    assert_eq!(result(&times(tensor("w", 3, &[2]).bytes(9, [5, 0xfe])), &[2.0, 3.0]), [10.0, -6.0]);
    assert_refused(&times(tensor("w", 1, &[2]).bytes(9, &single[..7])), "needs 8 bytes, but its data has 7");
    assert_refused(&times(tensor("w", 1, &[2]).bytes(9, [0xff; 8])), "NaN");
    assert_refused(&times(tensor("w", 17, &[2]).bytes(9, [1, 2])), "element type");
}

#[test]
fn external_data_is_read_only_within_the_models_folder() {
    let root = tempfile::tempdir().unwrap();
    let (folder, outside) = (root.path().join("model"), root.path().join("outside.bin"));
    std::fs::create_dir_all(folder.join("weights")).unwrap();
    for path in [&folder.join("weights/w.bin"), &outside] {
        std::fs::write(path, [9f32, 1.5, -2.0].map(f32::to_le_bytes).concat()).unwrap();
    }
    let model = |location: &str, offset: &str| {
        let entry = |key, value| Message::default().bytes(1, key).bytes(2, value).0;
        times(
            tensor("w", 1, &[2])
                .ints(14, &[1])
                .bytes(13, entry("location", location))
                .bytes(13, entry("offset", offset)),
        )
    };
    let load = |location: &str, offset: &str| {
        std::fs::write(folder.join("m.onnx"), model(location, offset)).unwrap();
        import(&folder.join("m.onnx")).map_err(|error| error.to_string())
    };
    assert_eq!(run(&load("./weights/w.bin", "4").unwrap().module, &[vec![vec![2.0, 3.0]]]), [[[3.0, -6.0]]]);
    let mut cases = vec![
        ("../outside.bin", "0", "outside the model's folder"),
        (outside.to_str().unwrap(), "0", "outside the model's folder"),
        ("weights", "0", "not a regular file"),
        ("gone.bin", "0", "cannot read its data from `gone.bin`"),
        ("weights/w.bin", "5", "cut short"),
        ("weights/w.bin", "18446744073709551615", "cut short"),
        ("weights/w.bin", "-1", "no offset"),
    ];
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(&outside, folder.join("link.bin")).unwrap();
        std::os::unix::fs::symlink(root.path(), folder.join("up")).unwrap();
        cases.extend(["link.bin", "up/outside.bin"].map(|location| (location, "0", "outside the model's folder")));
    }
    for (location, offset, cause) in cases {
        let error = load(location, offset).unwrap_err();
        assert!(error.contains(cause), "{location}: {error}");
    }
    assert_refused(&model("weights/w.bin", "4"), "not read from a folder");
}

#[test]
fn a_file_that_is_no_whole_model_is_refused() {
    let model = std::fs::read(fixture("models/skl2onnx-mlp.onnx")).unwrap();
    let graph_end = model.len() - 30;
    (0..graph_end).for_each(|length| assert_refused(&model[..length], "as ONNX"));
    assert_refused(b"PK\x03\x04archive/data.pkl", "torch.onnx.export");
    assert_refused(b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull");
    assert_refused(&[0x3a, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f], "cut short");
}

#[test]
fn a_small_file_cannot_ask_for_much() {
    let nested =
        (0..2000).fold(graph([], "y"), |inner, _| graph([node("y If x").with_graph("then_branch", inner)], "y"));
    assert_refused(&nested.model(17), "nest past the limit");
    assert_refused(&times(tensor("w", 1, &[1 << 40, 1 << 40])), "past the limit");
    assert_refused(&times(tensor("w", 1, &[1; 13])), "past the limit of 12 axes");
    assert_refused(&times(tensor("w", 1, &[1 << 27])), "but it holds 0");
    assert_refused(&times(tensor("w", 1, &[-1])), "size -1");
    let powers = (0..20_000).map(|at| node(&format!("v{} Pow v{at} w", at + 1)));
    let powers = graph(powers.chain([node("w ConstantOfShape n")]), "v20000").input("v0", &[1]).list("n", &[1 << 20]);
    assert_refused(&powers.model(17), "past the limit");
    for (text, values) in [
        ("w ConstantOfShape n", &[1 << 27][..]),
        ("w Tile one n", &[1 << 26]),
        ("w Tile x n", &[i64::MAX]),
        ("w Range one n one", &[1 << 50]),
        ("w Pad x n", &[1 << 30, 1 << 30]),
        ("w Expand x n", &[1 << 40, 1 << 40, 1]),
    ] {
        let graph = graph([node(text), node("y Mul x w")], "y").input("x", &[1]).list("one", &[1]).list("n", values);
        assert_refused(&graph.model(17), "past the limit");
    }
}
