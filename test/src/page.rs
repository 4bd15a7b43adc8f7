//! Runs what a page of the manual shows.

use std::fs;
use std::io;
use std::path::Path;

use crate::check::check;
use crate::run::Test;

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
    Ok(())
}

/// A command as the harness runs it, or `None` for another program's, or for one that needs a running server.
fn ours(command: &str) -> Option<String> {
    let command = command.split(" #").next()?.trim().trim_start_matches("./").trim_start_matches("target/release/");
    if let Some((flags, arguments)) = command.strip_prefix("cargo run ").and_then(|rest| rest.split_once("-- ")) {
        let tool = if flags.contains("chet-opt") { "chet-opt" } else { "chet-run" };
        return ours(&format!("{tool} {arguments}")).filter(|_| !flags.contains("--example"));
    }
    match command.split_whitespace().collect::<Vec<_>>()[..] {
        ["chet-run", "serve" | "query", ..] => None,
        ["chet-opt" | "chet-run" | "echo", ..] => Some(command.into()),
        _ => None,
    }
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

fn command(test: &mut Test<'_>, line: &str, checks: &str) -> Result<(), String> {
    let Some(line) = ours(line) else { return Ok(()) };
    let not = if checks.starts_with("// CHECK: error:") { "not " } else { "" };
    let outcome = test.pipeline(&format!("{not}{line} 2>&1"), str::to_owned).and_then(|output| match checks {
        "" => Ok(()),
        _ => check(checks, &["CHECK"], TOLERANCE, &String::from_utf8_lossy(&output)),
    });
    outcome.map_err(|why| format!("{line}\n{why}"))
}

fn block(test: &mut Test<'_>, folder: &Path, language: &str, body: &str) -> Result<(), String> {
    let joined = format!("\n{}", body.replace("\\\n", ""));
    match language {
        "chet" => {
            let named = body.lines().next().and_then(|line| line.strip_prefix("// "));
            let name =
                named.filter(|name| name.ends_with(".chet") && !name.contains([' ', '/'])).unwrap_or("block.chet");
            fs::write(folder.join(name), body).map_err(|why| why.to_string())?;
            command(test, &format!("chet-opt {name}"), "")
        }
        "sh" | "bash" => joined.lines().try_for_each(|line| command(test, line, "")),
        "console" => joined.split("\n$ ").skip(1).try_for_each(|exchange| {
            let mut lines = exchange.lines();
            command(test, lines.next().unwrap_or_default(), &checks(lines))
        }),
        _ => Ok(()),
    }
}

pub(crate) fn run(text: &str) -> Result<(), String> {
    let folder = tempfile::tempdir().map_err(|why| why.to_string())?;
    furnish(folder.path()).map_err(|why| format!("cannot copy the pages' files: {why}"))?;
    let (mut test, mut lines) = (Test::new(text, folder.path()), (1..).zip(text.lines()));
    while let Some((number, line)) = lines.next() {
        let Some(language) = line.trim().strip_prefix("```") else { continue };
        let body = lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim() != "```");
        let body: String = body.flat_map(|line| [line, "\n"]).collect();
        block(&mut test, folder.path(), language, &body).map_err(|why| format!("the block at line {number}: {why}"))?;
    }
    Ok(())
}
