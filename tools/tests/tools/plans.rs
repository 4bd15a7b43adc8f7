//! Pins the quality of the compiler's plans to the table in `plans.txt`. `CHET_BLESS=1` writes its rows anew.
//!
//! The small networks are always compiled. So are the benchmark networks, if `CHET_NETWORKS` names the folder to which
//! `scripts/bench_generate.py` has written them.

use std::path::{Path, PathBuf};

use chet::{CompileOptions, CostModel, Program};

use crate::networks::{INPUT, Network, samples};

const HEADINGS: [&str; 6] = ["network", "log_n", "log_qp", "bootstraps", "key_mb", "predicted_ms"];
/// The share by which a figure may differ from the table's. Machines round logarithms differently.
const MARGIN: f64 = 0.03;
/// Each benchmark network, with its images and its error.
const BENCHMARKS: [(&str, &str, f64); 10] = [
    ("lola", "mnist", 0.01),
    ("lenet5-small", "mnist", 0.01),
    ("lenet5-medium", "mnist", 0.01),
    ("lenet5-large", "mnist", 0.01),
    ("lenet-strided", "mnist", 0.01),
    ("conv5-fc2", "cifar10", 0.01),
    ("squeezenet-cifar", "cifar10", 0.01),
    ("lola-relu", "mnist", 0.01),
    ("lenet-maxpool", "mnist", 0.01),
    ("resnet20", "cifar10", 0.5),
];

/// A network's name, and its figures in the order of the headings.
type Row = (String, Vec<f64>);

fn convolutions() -> Program {
    let mut network = Network::new(&[1, 1, 16, 16]);
    let x = network.conv(INPUT, 1, 4, 1);
    let x = network.activation(&x, "quadratic");
    let x = network.op(&format!("avg_pool {x} {{window = [2, 2], strides = [2, 2]}}"));
    let x = network.conv(&x, 4, 8, 2);
    let x = network.activation(&x, "quadratic");
    let x = network.op(&format!("reshape {x} {{shape = [1, 128]}}"));
    let x = network.dense(&x, 128, 10);
    network.finish(&x)
}

fn attention() -> Program {
    let mut network = Network::new(&[4, 8]);
    let [queries, keys, values] = [(); 3].map(|()| network.dense(INPUT, 8, 8));
    let keys = network.op(&format!("transpose {keys} {{permutation = [1, 0]}}"));
    let scores = network.op(&format!("matmul {queries}, {keys}"));
    let scores = network.op(&format!("poly {scores} {{coefficients = [0, 0.35]}}"));
    let shares = network.op(&format!("softmax {scores} {{axis = 1}}"));
    let x = network.op(&format!("matmul {shares}, {values}"));
    network.finish(&x)
}

/// Exact polynomials that are too deep for one modulus, so that the row depends on no approximation.
fn residual() -> Program {
    let mut network = Network::new(&[1, 16]);
    let mut x = INPUT.to_owned();
    for _ in 0..24 {
        let branch = network.dense(&x, 16, 16);
        let branch = network.op(&format!("poly {branch} {{coefficients = [0, 0.2, 0.01, -0.004]}}"));
        x = network.op(&format!("add {x}, {branch}"));
    }
    network.finish(&x)
}

fn row(name: &str, model: &Program, options: &CompileOptions) -> Row {
    let program = model.compile(options).unwrap_or_else(|error| panic!("{name}: {error}"));
    let summary = program.summary().unwrap();
    let megabytes = summary.key_bytes.unwrap() as f64 / 1e6;
    let milliseconds = 1e3 * program.predicted_seconds(&CostModel::default()).unwrap();
    (name.into(), vec![summary.log_n.into(), summary.log_qp, summary.bootstraps as f64, megabytes, milliseconds])
}

fn small_rows() -> Vec<Row> {
    let networks = [
        ("linear", Network::perceptron(&[30, 3], "none"), 1),
        ("quadratic", Network::perceptron(&[64, 32, 16, 4], "quadratic"), 1),
        ("quadratic-batch", Network::perceptron(&[64, 32, 16, 4], "quadratic"), 256),
        ("convolutions", convolutions(), 1),
        ("residual", residual(), 1),
        ("tanh", Network::perceptron(&[8, 16, 16, 2], "tanh"), 1),
        ("relu", Network::perceptron(&[5, 16, 16, 16, 2], "relu"), 1),
        ("attention", attention(), 1),
    ];
    let compile = |(name, model, batch): &(&str, Program, usize)| {
        row(name, model, &CompileOptions::new().calibrate(samples(model, 100)).max_error(0.01).batch(*batch))
    };
    networks.iter().map(compile).collect()
}

fn benchmark_rows(folder: &Path) -> Vec<Row> {
    let compile = |&(name, images, error): &(&str, &str, f64)| {
        let model = Program::load(folder.join(format!("models/{name}.onnx"))).unwrap();
        let inputs = model.read_inputs(folder.join(format!("data/{images}-calibrate.npy"))).unwrap();
        row(name, &model, &CompileOptions::new().calibrate(inputs.samples).max_error(error))
    };
    BENCHMARKS.iter().map(compile).collect()
}

fn line(cells: impl IntoIterator<Item = String>) -> String {
    let pad = |(at, cell): (usize, String)| if at == 0 { format!("{cell:18}") } else { format!("{cell:>14}") };
    cells.into_iter().enumerate().map(pad).collect::<String>() + "\n"
}

fn print((name, figures): &Row) -> String {
    let cells = figures.iter().map(|figure| ((figure * 1e3).round() / 1e3).to_string());
    line(std::iter::once(name.clone()).chain(cells))
}

fn parse(line: &str) -> Row {
    let mut cells = line.split_whitespace();
    let name = cells.next().unwrap().to_owned();
    (name, cells.map(|cell| cell.parse().unwrap()).collect())
}

#[test]
fn the_plans_are_as_good_as_the_table_says() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/tools/plans.txt");
    let mut table: Vec<Row> = std::fs::read_to_string(&path).unwrap().lines().skip(1).map(parse).collect();
    let mut found = small_rows();
    if let Some(folder) = std::env::var_os("CHET_NETWORKS") {
        found.extend(benchmark_rows(&PathBuf::from(folder)));
    }

    let mut changes = String::new();
    for new in found {
        let Some(old) = table.iter_mut().find(|old| old.0 == new.0) else {
            changes += &format!("+ {}", print(&new));
            table.push(new);
            continue;
        };
        if old.1.iter().zip(&new.1).any(|(old, new)| (new - old).abs() > MARGIN * old) {
            changes += &format!("- {}+ {}", print(old), print(&new));
        }
        *old = new;
    }
    let headings = line(HEADINGS.map(String::from));
    if std::env::var_os("CHET_BLESS").is_some() {
        std::fs::write(&path, headings + &table.iter().map(print).collect::<String>()).unwrap();
    } else {
        assert!(
            changes.is_empty(),
            "plans have changed; if that is meant, run this with CHET_BLESS=1\n  {headings}{changes}"
        );
    }
}
