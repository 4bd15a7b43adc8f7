//! The client and the server as separate processes in separate folders.
#![cfg(unix)]

mod by_files;
mod by_http;
mod memory;
mod operating;
mod served;

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use tempfile::TempDir;

const SLOTS: usize = 128;

/// `y[i] = x[i + 1]^2 + bias(i)`. The biases are many enough to go to a weights file.
fn program(offset: f64) -> String {
    let (indices, biases): (Vec<_>, Vec<_>) = (0..SLOTS).map(|at| (at, offset + bias(at))).unzip();
    format!(
        "module attributes {{
           slots = {SLOTS},
           params = {{log_n = 12, primes = [17179967489, 67043329], special = [17592186028033], digits = [2]}},
         }} {{
           func @main(%x: !hisa.ct<level 1, scale 2^26> {{range = [-1, 1]}}) {{
             %b = hisa.encode {{values = sparse<{SLOTS}, {indices:?}, {biases:?}>}} : !hisa.pt<level 1, scale 2^52>
             %m = hisa.mul %x, %x
             %s = hisa.add_plain %m, %b
             %q = hisa.rescale %s
             %y = hisa.rot_left %q {{by = 1}}
             return %y {{range = [0, 3], tolerance = 0.01}}
           }}
         }}"
    )
}

fn bias(at: usize) -> f64 {
    at as f64 / 100.0
}

fn input(sample: usize, at: usize) -> f64 {
    ((sample * SLOTS + at) as f64).sin()
}

/// One party's folder.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// A folder with `program.chet`, its weights and `client.chet`.
    fn server(offset: f64) -> Self {
        Self::compiled(&program(offset), &[])
    }

    fn compiled(source: &str, passes: &[&str]) -> Self {
        let folder = Self::new();
        fs::write(folder.path("source.chet"), source).unwrap();
        let mut opt = Command::new(env!("CARGO_BIN_EXE_chet-opt"));
        opt.args(["source.chet", "-o", "program.chet", "--emit-client", "client.chet"]).args(passes);
        succeeded(opt.current_dir(&folder.0).output().unwrap());
        folder
    }

    /// A folder with the server's `client.chet`, the keys `sk`, `ek` and `pk`, and some samples in `x.csv`.
    fn client(server: &Self, samples: usize) -> Self {
        let folder = Self::new();
        server.send("client.chet", &folder);
        let row = |sample| (0..SLOTS).map(|at| input(sample, at).to_string()).collect::<Vec<_>>().join(",") + "\n";
        fs::write(folder.path("x.csv"), (0..samples).map(row).collect::<String>()).unwrap();
        folder.run("keygen client.chet --secret-key sk --eval-keys ek --public-key pk");
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn send(&self, name: &str, to: &Self) {
        fs::copy(self.path(name), to.path(name)).unwrap();
    }

    fn names(&self) -> Vec<String> {
        let names = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_chet-run"));
        command.args(arguments.split_whitespace()).current_dir(&self.0).env_remove("CHET_TOKEN");
        command
    }

    /// Runs `chet-run`, and returns its standard error.
    #[track_caller]
    fn run(&self, arguments: &str) -> String {
        succeeded(self.command(arguments).output().unwrap())
    }

    #[track_caller]
    fn refuses(&self, arguments: &str, code: i32, words: &str) {
        let output = self.command(arguments).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(code) && error.contains(words), "{arguments}: {}: {error}", output.status);
    }

    /// Puts a value far outside the range into some rows of `x.csv`.
    fn spoil_samples(&self, spoiled: &[usize]) {
        let text = String::from_utf8(self.read("x.csv")).unwrap();
        let row = |(at, row): (usize, &str)| match row.split_once(',') {
            Some((_, rest)) if spoiled.contains(&at) => format!("99,{rest}\n"),
            _ => format!("{row}\n"),
        };
        fs::write(self.path("x.csv"), text.lines().enumerate().map(row).collect::<String>()).unwrap();
    }

    /// The values of `y.csv`, which is then removed.
    fn results(&self) -> Vec<f64> {
        let text = String::from_utf8(self.read("y.csv")).unwrap();
        fs::remove_file(self.path("y.csv")).unwrap();
        text.trim().split([',', '\n']).map(|value| value.parse().unwrap()).collect()
    }

    /// Checks `y.csv` against plain arithmetic, and removes it.
    #[track_caller]
    fn check_results(&self, samples: usize) {
        self.check_answers(samples, &[]);
    }

    /// As [`Self::check_results`], with some samples NaN, and listed in `r.json`.
    #[track_caller]
    fn check_refused(&self, samples: usize, refused: &[usize]) {
        self.check_answers(samples, refused);
        let report: serde_json::Value = serde_json::from_slice(&self.read("r.json")).unwrap();
        assert_eq!(report["refused"], serde_json::json!(refused));
        assert_eq!(report["refusals"][0]["cause"], "input_range");
    }

    #[track_caller]
    fn check_answers(&self, samples: usize, refused: &[usize]) {
        let values = self.results();
        assert_eq!(values.len(), samples * SLOTS);
        for (at, value) in values.into_iter().enumerate() {
            let next = (at + 1) % SLOTS;
            let wanted = input(at / SLOTS, next).powi(2) + bias(next);
            let is_right =
                if refused.contains(&(at / SLOTS)) { value.is_nan() } else { (value - wanted).abs() <= 0.01 };
            assert!(is_right, "value {at} is {value}, not {wanted}");
        }
    }
}

#[track_caller]
fn succeeded(output: Output) -> String {
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{}: {error}", output.status);
    error
}
