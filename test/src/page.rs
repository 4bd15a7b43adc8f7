//! Runs what a page of the manual shows.

use std::fs;
use std::io;
use std::path::Path;

use crate::check::check;
use crate::run::Test;
use crate::server::{SHOWN_ADDRESS, Server};

/// How far a printed decimal may be from the one on the page.
const TOLERANCE: f64 = 0.01;

/// Puts in place the files that pages may speak of.
fn furnish(folder: &Path) -> io::Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    fs::copy(root.join("tools/assets/lenet5-small.onnx"), folder.join("model.onnx"))?;
    for (from, to) in [("test/tools/inputs", "."), ("examples", "examples")] {
        fs::create_dir_all(folder.join(to))?;
        for entry in fs::read_dir(root.join(from))?.flatten().filter(|entry| entry.path().is_file()) {
            fs::copy(entry.path(), folder.join(to).join(entry.file_name()))?;
        }
    }
    // Training needs Python, so a trained model stands in for the tutorial's.
    for (from, to) in [("model.onnx", "digits.onnx"), ("samples.npy", "calibrate.npy"), ("samples.npy", "test.npy")] {
        fs::copy(folder.join(from), folder.join(to))?;
    }
    Ok(())
}

/// A command as the harness runs it, or `None` for another program's.
fn ours(command: &str) -> Option<String> {
    let command = command.split(" #").next()?.trim().trim_start_matches("./").trim_start_matches("target/release/");
    if let Some((flags, arguments)) = command.strip_prefix("cargo run ").and_then(|rest| rest.split_once("-- ")) {
        let tool = if flags.contains("chet-opt") { "chet-opt" } else { "chet-run" };
        return ours(&format!("{tool} {arguments}")).filter(|_| !flags.contains("--example"));
    }
    matches!(command.split_whitespace().next(), Some("chet-opt" | "chet-run" | "echo")).then(|| command.into())
}

/// The checks for the output that a page shows. Decimals need only be near.
fn checks<'a>(shown: impl Iterator<Item = &'a str>) -> String {
    let line = |line: &str| {
        let near = |word: &str| if word.contains('.') && word.parse::<f64>().is_ok() { "~" } else { "" };
        let words: Vec<_> = line.split_whitespace().map(|word| format!("{}{word}", near(word))).collect();
        format!("// CHECK: {}\n", words.join(" "))
    };
    shown.filter(|line| !["", "..."].contains(&line.trim())).map(line).collect()
}

/// A page whose blocks are being run.
struct Page<'a> {
    test: Test<'a>,
    folder: &'a Path,
    server: Option<Server>,
}

impl Page<'_> {
    fn command(&mut self, line: &str, checks: &str) -> Result<(), String> {
        let Some(mut line) = ours(line) else { return Ok(()) };
        if let Some(arguments) = line.strip_prefix("chet-run ").filter(|rest| rest.starts_with("serve ")) {
            let arguments = arguments.strip_suffix('&').ok_or("`serve` never returns, so end its line with &")?;
            self.server = Some(Server::start(arguments, self.folder)?);
            return Ok(());
        }
        if line.contains(SHOWN_ADDRESS) {
            let server = self.server.as_ref().ok_or("the page has started no server")?;
            line = line.replace(SHOWN_ADDRESS, &server.address);
        }
        let not = if checks.starts_with("// CHECK: error:") { "not " } else { "" };
        let outcome = self.test.pipeline(&format!("{not}{line} 2>&1"), str::to_owned).and_then(|output| match checks {
            "" => Ok(()),
            _ => check(checks, &["CHECK"], TOLERANCE, &String::from_utf8_lossy(&output)),
        });
        outcome.map_err(|why| format!("{line}\n{why}"))
    }

    fn block(&mut self, language: &str, body: &str) -> Result<(), String> {
        let joined = format!("\n{}", body.replace("\\\n", ""));
        match language {
            "chet" => {
                let named = body.lines().next().and_then(|line| line.strip_prefix("// "));
                let name =
                    named.filter(|name| name.ends_with(".chet") && !name.contains([' ', '/'])).unwrap_or("block.chet");
                fs::write(self.folder.join(name), body).map_err(|why| why.to_string())?;
                self.command(&format!("chet-opt {name}"), "")
            }
            "sh" | "bash" => joined.lines().try_for_each(|line| self.command(line, "")),
            "console" => joined.split("\n$ ").skip(1).try_for_each(|exchange| {
                let mut lines = exchange.lines();
                self.command(lines.next().unwrap_or_default(), &checks(lines))
            }),
            _ => Ok(()),
        }
    }
}

pub(crate) fn run(text: &str) -> Result<(), String> {
    let folder = tempfile::tempdir().map_err(|why| why.to_string())?;
    furnish(folder.path()).map_err(|why| format!("cannot copy the pages' files: {why}"))?;
    let mut page = Page { test: Test::new(text, folder.path()), folder: folder.path(), server: None };
    let mut lines = (1..).zip(text.lines());
    while let Some((number, line)) = lines.next() {
        let Some(language) = line.trim().strip_prefix("```") else { continue };
        let body = lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim() != "```");
        let body: String = body.flat_map(|line| [line, "\n"]).collect();
        page.block(language, &body).map_err(|why| format!("the block at line {number}: {why}"))?;
    }
    Ok(())
}
