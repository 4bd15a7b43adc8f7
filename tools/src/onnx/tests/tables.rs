//! Encoders, missing values, and columns that nothing reads.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::writer::{Message, assert_refused, graph, node, tensor};
use crate::{Backend, Cause, CompileOptions, Program, RunOptions, Sample, Session};

const INT64: i64 = 7;
const STRING: i64 = 8;
const DOUBLE: i64 = 11;
const NAN: f64 = f64::NAN;

fn classic(text: &str) -> Message {
    node(text).bytes(7, "ai.onnx.ml")
}

impl Message {
    fn with_floats(self, name: &str, values: &[f32]) -> Self {
        let packed: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        self.bytes(5, Self::default().bytes(1, name).bytes(7, packed).0)
    }

    fn with_words(self, name: &str, words: &[impl AsRef<[u8]>]) -> Self {
        self.bytes(5, words.iter().fold(Self::default().bytes(1, name), |list, word| list.bytes(9, word)).0)
    }

    fn with_doubles(self, name: &str, values: &[f64]) -> Self {
        let raw: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        let list = tensor("", DOUBLE, &[values.len() as i64]).bytes(9, raw);
        self.bytes(5, Self::default().bytes(1, name).bytes(5, list.0).0)
    }
}

fn imputer(text: &str, marker: f32, values: &[f32]) -> Message {
    classic(text).with_floats("replaced_value_float", &[marker]).with_floats("imputed_value_floats", values)
}

fn program(graph: Message) -> Program {
    Program::from_onnx(&graph.model(13)).unwrap()
}

/// The output for one sample, or why it is refused.
fn answer_on(backend: Backend, program: &Program, sample: Sample) -> Result<Vec<f64>, Cause> {
    let session = Session::new(program, &RunOptions::new().backend(backend)).unwrap();
    let answers = session.run_keep_going(&[sample]).unwrap();
    answers.refused.first().map_or(Ok(answers.outputs.concat().concat()), |refusal| Err(refusal.cause))
}

fn answer(program: &Program, row: &[f64]) -> Result<Vec<f64>, Cause> {
    answer_on(Backend::Plain, program, vec![row.into()])
}

/// The output for each row of a table, and what is said of the table.
fn answers(program: &Program, table: &[u8]) -> (Vec<Result<Vec<f64>, Cause>>, String) {
    let loaded = crate::data::read_bytes("file", table, &program.interface.inputs, true).unwrap();
    let answers = loaded.samples.into_iter().map(|sample| answer_on(Backend::Plain, program, sample));
    (answers.collect(), loaded.notices.join("\n"))
}

#[test]
fn an_encoder_casts_numbers_to_integers() {
    let encoder = |x: &str| classic(&format!("y OneHotEncoder {x}")).with("cats_int64s", &[-1, 0, 2]);
    for nodes in [vec![encoder("x")], vec![node("i Cast x").with("to", &[INT64]), encoder("i")]] {
        let program = program(graph(nodes, "y").input("x", &[1, 1]));
        let got = [-1.5, -0.5, 2.9, 1.5].map(|x| answer(&program, &[x]).unwrap());
        assert_eq!(got, [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0; 3]]);
    }
    // The client cannot drop a fraction after the shift, so it takes whole numbers only.
    let shifted = graph([node("s Add x one"), encoder("s")], "y").input("x", &[1, 1]).floats("one", &[], &[1.0]);
    assert_eq!(
        [1.0, -1.5].map(|x| answer(&program(shifted.clone()), &[x])),
        [Ok(vec![0.0, 0.0, 1.0]), Err(Cause::Category)]
    );
}

#[test]
fn a_label_encoder_follows_its_specification() {
    let encoder = classic("y LabelEncoder x")
        .with_doubles("keys_tensor", &[2.5, NAN, 1.0, 2.5])
        .with_doubles("values_tensor", &[7.0, 8.0, 9.0, 10.0]);
    let outputs = |encoder| {
        let program = program(graph([encoder], "y").typed_input("x", DOUBLE, &[1]));
        [2.5, NAN, 1.0, 2.0].map(|x| answer(&program, &[x]).map(|y| y[0]))
    };
    assert_eq!(outputs(encoder.clone()), [Ok(10.0), Ok(8.0), Ok(9.0), Err(Cause::Category)]);
    assert_eq!(outputs(encoder.clone().with_doubles("default_tensor", &[-3.0])), [10.0, 8.0, 9.0, -3.0].map(Ok));
    let twice = encoder.with("keys_int64s", &[1, 2, 3, 4]);
    assert_refused(&graph([twice], "y").input("x", &[1]).model(13), "more than one of the attributes `keys_*`");
}

#[test]
fn an_encoder_may_have_many_categories() {
    let words: Vec<String> = (0..25_000).map(|number| format!("w{number}")).collect();
    let program = program(graph([classic("y OneHotEncoder x").with_words("cats_strings", &words)], "y").typed_input(
        "x",
        STRING,
        &[1],
    ));
    let got = answer(&program, &program.category_values(0, &[Some(b"w24998")])).unwrap();
    assert_eq!((got[24_998], got.iter().sum()), (1.0, 1.0));
}

#[test]
fn an_imputer_fills_in_what_the_client_flags() {
    let scaler = |text| classic(text).with_floats("offset", &[1.0, 2.0]).with_floats("scale", &[2.0, 4.0]);
    let filled = |nodes: Vec<Message>, row: [f64; 2]| {
        answer(&program(graph(nodes, "y").input("x", &[0, 2]).floats("fill", &[2], &[5.0, 7.0])), &row)
    };
    let of_nan = |text| imputer(text, f32::NAN, &[5.0, 7.0]);
    assert_eq!(filled(vec![of_nan("y Imputer x")], [NAN, 3.0]), Ok(vec![5.0, 3.0]));
    assert_eq!(filled(vec![of_nan("y Imputer x")], [f64::INFINITY, 3.0]), Err(Cause::NotFinite));
    assert_eq!(filled(vec![scaler("s Scaler x"), of_nan("y Imputer s")], [3.0, NAN]), Ok(vec![4.0, 7.0]));
    assert_eq!(filled(vec![node("m IsNaN x"), node("y Where m fill x")], [0.0, NAN]), Ok(vec![0.0, 7.0]));
    assert_eq!(filled(vec![node("m IsNaN x"), node("y Cast m").with("to", &[1])], [4.0, NAN]), Ok(vec![0.0, 1.0]));
    let of_marker = |text| imputer(text, -1.0, &[5.0, 7.0]);
    assert_eq!(filled(vec![of_marker("y Imputer x")], [-1.0, 0.0]), Ok(vec![5.0, 0.0]));
    assert_eq!(filled(vec![of_marker("y Imputer x")], [NAN, 0.0]), Err(Cause::NotFinite));
    assert_eq!(filled(vec![of_marker("f Imputer x"), node("y Sub f x")], [-1.0, 3.0]), Ok(vec![6.0, 0.0]));
    // NaN reaches the output in these, or is tested for after an op that hides where it came from.
    let leaking = [
        vec![of_nan("f Imputer x"), node("y Add f x")],
        vec![node("r Relu x"), of_nan("y Imputer r")],
        vec![of_nan("f Imputer x"), node("r Relu x"), node("m IsNaN r"), node("y Where m fill f")],
    ];
    for nodes in leaking {
        assert_eq!(filled(nodes.clone(), [NAN, 1.0]), Err(Cause::NotFinite));
        assert!(filled(nodes, [1.0, 1.0]).is_ok());
    }
}

#[test]
fn an_imputer_may_come_before_an_encoder() {
    let encoder = classic("y OneHotEncoder f").with("cats_int64s", &[1, 2]).with("zeros", &[0]);
    let program = program(graph([imputer("f Imputer x", f32::NAN, &[2.0, 1.0]), encoder], "y").input("x", &[1, 2]));
    assert_eq!(answer(&program, &[NAN, NAN]), Ok(vec![0.0, 1.0, 1.0, 0.0]));
    assert_eq!(answer(&program, &[1.0, 2.0]), Ok(vec![1.0, 0.0, 0.0, 1.0]));
    assert_eq!(answer(&program, &[3.0, 2.0]), Err(Cause::Category));
}

/// As skl2onnx writes a `SimpleImputer` of text.
#[test]
fn missing_text_is_filled_in_on_the_server() {
    let nodes = [
        classic("fill LabelEncoder zero").with("keys_int64s", &[0]).with_words("values_strings", &["Lima"]),
        classic("flag LabelEncoder city")
            .with_words("keys_strings", &[""])
            .with("values_int64s", &[1])
            .with("default_int64", &[0]),
        node("is_missing Cast flag").with("to", &[9]),
        node("filled Where is_missing fill city"),
        classic("y OneHotEncoder filled").with_words("cats_strings", &["Oslo", "Lima"]),
    ];
    let program = program(graph(nodes, "y").typed_input("city", STRING, &[0, 1]).list("zero", &[0]));
    let (got, notices) = answers(&program, b"id,city\n1,Oslo\n2,\n3,NA\n4,Rome\n");
    assert_eq!(got, [[1.0, 0.0], [0.0, 1.0], [0.0, 1.0], [0.0, 0.0]].map(|row| Ok(row.into())));
    assert!(
        notices.contains("1 value is unknown in input `city`") && notices.contains("no category `Rome`"),
        "{notices}"
    );
}

/// The number of each row's category, or -1.
fn categories(words: &[&str], table: &[u8]) -> (Vec<f64>, String) {
    let encoder = classic("y LabelEncoder x").with_words("keys_strings", words).with("default_int64", &[-1]);
    let encoder = encoder.with("values_int64s", &Vec::from_iter(0..words.len() as i64));
    let (got, notices) = answers(&program(graph([encoder], "y").typed_input("x", STRING, &[0, 1])), table);
    (got.into_iter().flat_map(Result::unwrap).collect(), notices)
}

#[test]
fn categories_are_found_in_any_code_page() {
    let cases = [
        ("windows-1252", ["Škoda", "O’Hare"]),
        ("windows-1250", ["Łódź", "Plzeň"]),
        ("iso-8859-2", ["Škoda", "Žilina"]),
        ("iso-8859-15", ["€", "cœur"]),
        ("macintosh", ["São Paulo", "Köln"]),
        ("windows-1251", ["да", "нет"]),
        ("windows-1254", ["İzmir", "Muş"]),
        ("shift_jis", ["表", "ポーツ"]),
        ("gb18030", ["女", "男"]),
        ("euc-kr", ["서울", "부산"]),
    ];
    for (label, words) in cases {
        let encoding = encoding_rs::Encoding::for_label(label.as_bytes()).unwrap();
        let table = format!("n;x\r\n1;{}\r\n2;{}\r\n", words[1], words[0]);
        let (got, notices) = categories(&words, &encoding.encode(&table).0);
        assert!(
            got == [1.0, 0.0] && notices.contains("not UTF-8") && !notices.contains("unknown"),
            "{label}: {notices}"
        );
    }
    assert_eq!(categories(&["Köln", "Malmö"], b"x\nK\x94ln\nMalm\xc3\xb6\n").0, [0.0, 1.0], "MS-DOS, and then UTF-8");
}

#[test]
fn a_cell_is_the_category_that_it_spells_and_every_other_is_counted() {
    let words = ["NY", "NY ", " LA", "NA", "nan", "Caf\u{e9}"];
    let table = "n,x\n1,NY\n2,NY \n3,LA\n4,NA\n5,\n6,null\n7,Cafe\u{301}\n8, NY \n9,ny\n";
    let (got, notices) = categories(&words, table.as_bytes());
    assert_eq!(got, [0.0, 1.0, 2.0, 3.0, 4.0, 4.0, 5.0, -1.0, -1.0]);
    assert!(notices.contains("2 values are unknown") && notices.contains("samples 7, 8"), "{notices}");
    let (got, notices) = categories(&["a"], b"x\na\n\"\"\na\n");
    assert!(got == [0.0, -1.0, 0.0] && notices.contains("1 value is unknown"), "{notices}");
}

#[test]
fn text_in_memory_is_not_trimmed() {
    let encoder = classic("y OneHotEncoder x").with_words("cats_strings", &["NY", "Škoda"]);
    let program = program(graph([encoder], "y").typed_input("x", STRING, &[1]));
    let cells: [Option<&[u8]>; 5] =
        [Some(b"NY"), Some(b"NY "), Some(b"\x8akoda"), Some("S\u{30c}koda".as_bytes()), None];
    assert_eq!(format!("{:?}", program.category_values(0, &cells)), "[0.0, -1.0, 1.0, 1.0, NaN]");
}

/// Twice the year, filled in with `fill`, less the rate. The first column is an ID.
fn years(fill: f32) -> Program {
    let nodes = [
        node("used Gather x columns").with("axis", &[1]),
        imputer("filled Imputer used", f32::NAN, &[fill, 0.25]),
        node("y MatMul filled w"),
    ];
    program(graph(nodes, "y").input("x", &[0, 3]).list("columns", &[1, 2]).floats("w", &[2, 1], &[2.0, -1.0]))
}

fn year_options() -> CompileOptions {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let row = |id: u32| vec![vec![id.into(), random.random_range(1950.0..1990.0), random.random_range(0.0..1.0)]];
    CompileOptions::new().calibrate((0..80).map(row).collect()).columns(["id", "year", "rate"]).max_error(0.01)
}

#[track_caller]
fn assert_near(got: Result<Vec<f64>, Cause>, wanted: f64) {
    assert!(got.as_ref().is_ok_and(|got| (got[0] - wanted).abs() <= 0.01), "{got:?} is not {wanted}");
}

#[test]
fn a_value_may_be_missing_though_no_sample_is_and_the_client_never_sees_the_fill() {
    let compiled = years(1971.625).compile(&year_options()).unwrap();
    assert!(!compiled.client().unwrap().to_string().contains("1971.6"));
    assert_eq!(compiled.inputs()[0].unread, [0]);
    assert_near(answer_on(Backend::Ckks, &compiled, vec![vec![1e12, NAN, 0.5]]), 3942.75);
    assert_near(answer(&compiled, &[NAN, 1960.0, NAN]), 3919.75);
    assert_eq!(answer(&compiled, &[7.0, 0.0, 0.5]), Err(Cause::InputRange));

    let refitted = years(1980.5).compile(&year_options().keep_client(&compiled)).unwrap();
    assert_near(answer(&refitted, &[7.0, NAN, 0.5]), 3960.5);
}

#[test]
fn a_table_may_leave_cells_empty_and_unread_columns_out() {
    let compiled = years(1970.0).compile(&year_options()).unwrap();
    let tables = [
        "id,year,rate\nA-17,NA,1\n2024-01-05,1960,\n,,\nB,,\nx,19x0,1\nend\n",
        "rate;year\n1;\n#N/A;1960\n;\n1;inf\n",
        "A-17,,1\n8,1960,\n7,,\n9,1960kg,1\n",
    ];
    for table in tables {
        let (got, notices) = answers(&compiled, table.as_bytes());
        assert!(got.len() == 4 && got[3] == Err(Cause::NotFinite), "{table:?}: {got:?} {notices}");
        got.into_iter().zip([3939.0, 3919.75, 3939.75]).for_each(|(got, wanted)| assert_near(got, wanted));
    }
}

#[test]
fn a_client_that_sends_every_column_as_it_is_can_be_kept() {
    let plain = graph([node("y MatMul x w")], "y").input("x", &[0, 3]).floats("w", &[3, 1], &[0.001, 2.0, -1.0]);
    let old = program(plain).compile(&year_options()).unwrap();
    let new = years(1970.0).compile(&year_options().keep_client(&old)).unwrap();
    assert_near(answer(&new, &[7.0, 1960.0, 0.5]), 3919.5);
    assert_eq!(answer(&new, &[7.0, NAN, 0.5]), Err(Cause::NotFinite));
}

#[test]
fn without_samples_no_value_may_be_missing() {
    let compiled = years(1.0).compile(&CompileOptions::new().input_range(0.0, 2.0).max_error(0.01)).unwrap();
    assert_near(answer(&compiled, &[0.0, 2.0, 0.5]), 3.5);
    assert_eq!(answer(&compiled, &[0.0, NAN, 0.5]), Err(Cause::NotFinite));
}

#[test]
fn an_input_that_nothing_reads_may_hold_anything() {
    let model =
        graph([node("y Neg age")], "y").typed_input("name", STRING, &[0, 1]).input("age", &[0, 1]).input("id", &[0, 1]);
    let samples = (0..20).map(|age| vec![vec![0.0], vec![age.into()], vec![NAN]]).collect();
    let compiled = program(model).compile(&CompileOptions::new().calibrate(samples).max_error(0.01)).unwrap();
    assert_near(answer_on(Backend::Ckks, &compiled, vec![vec![NAN], vec![7.0], vec![1e30]]), -7.0);
    for table in ["name,id,age\nAda,x7,3\n", "age\n3\n"] {
        assert_near(answers(&compiled, table.as_bytes()).0.remove(0), -3.0);
    }
}
