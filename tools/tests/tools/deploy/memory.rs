//! The memory that a program is predicted to take, and what it does under a cap.
#![cfg(target_os = "linux")]

use super::served::*;
use super::*;

const WIDE: usize = 1 << 14;

/// A folder whose program has about 100 MB of keys, and more of encoded weights, with a sample in `x.csv`.
fn heavy() -> Folder {
    let term = |at: usize| {
        format!(
            "%r{at} = hisa.rot_left %x {{by = {}}}
             %w{at} = hisa.encode {{values = sparse<{WIDE}, [{at}], [0.5]>}}
             %p{at} = hisa.mul_plain %r{at}, %w{at}
             %s{} = hisa.add %s{at}, %p{at}\n",
            at % 100 + 1,
            at + 1
        )
    };
    let body: String = (0..1000).map(term).collect();
    let function = format!("(%x: !hisa.ct {{range = [-1, 1]}}) {{ %s0 = hisa.copy %x\n {body} return %s1000 }}");
    let source = format!("module attributes {{slots = {WIDE}}} {{ func @main{function} }}");
    let folder = Folder::compiled(&source, &["--compile", "--report", "report.json"]);
    fs::write(folder.path("x.csv"), vec!["1"; WIDE].join(",")).unwrap();
    folder
}

fn figure(folder: &Folder, name: &str) -> u64 {
    serde_json::from_slice::<serde_json::Value>(&folder.read("report.json")).unwrap()[name].as_u64().unwrap()
}

#[test]
fn a_server_takes_about_what_is_predicted() {
    let folder = heavy();
    folder.run("keygen client.chet --secret-key sk --eval-keys ek");
    let served = Served::start(&folder, "--threads 2");
    let (route, request) = served.prepare(&folder);
    assert_eq!(served.call(&route, &request).0, 200);
    let status = fs::read_to_string(format!("/proc/{}/status", served.process.id())).unwrap();
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    let ratio = figure(&folder, "predicted_peak_bytes") as f64 / (1024.0 * kib.unwrap());
    assert!((0.75..1.25).contains(&ratio), "{ratio}");
}

#[test]
fn under_a_cap_a_job_streams_its_weights_or_is_refused_with_its_size() {
    let folder = heavy();
    let least = figure(&folder, "least_peak_bytes");
    assert!(figure(&folder, "predicted_peak_bytes") > least + (150 << 20));
    // One arena keeps the address space near the memory that is used.
    let answers = [0, 20, 40, 60, 100].map(|mib: u64| {
        let cap_kib = (least >> 10) + (mib << 10);
        let script =
            format!("ulimit -v {cap_kib}; exec \"$0\" program.chet --input x.csv --threads 2 --memory-limit 9GB");
        let mut command = Command::new("sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_chet-run")]).env("MALLOC_ARENA_MAX", "1");
        let output = command.current_dir(&folder.0).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        let is_refused =
            output.status.code() == Some(1) && said.contains("MB of memory") && said.contains("--key-budget");
        assert!(output.status.success() || is_refused, "{}: {said}", output.status);
        output.status.success()
    });
    assert!(answers.is_sorted() && !answers[0] && answers[4], "{answers:?}");
}
