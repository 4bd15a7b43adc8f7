//! Runs the commands of a test.

use std::fs;
use std::io::{Read, Seek, Write};
use std::path::Path;
use std::process;

use crate::script::{self, Command};
use crate::{binaries, check};

/// A file whose commands are being run.
pub(crate) struct Test<'a> {
    text: &'a str,
    folder: &'a Path,
    /// Whether any command so far has compared something.
    checked: bool,
    /// The prefixes that `FileCheck` has been run with.
    prefixes: Vec<String>,
}

pub(crate) fn run_test(path: &Path, text: &str) -> Result<(), String> {
    let folder = tempfile::tempdir().map_err(|why| why.to_string())?;
    let temporary = folder.path().join("t");
    let paths = [('s', path), ('S', path.parent().unwrap_or(path)), ('t', &temporary)];
    let expand = |word: &str| {
        let mut pieces = word.split('%');
        let first = pieces.next().unwrap_or_default().to_owned();
        pieces.fold(first, |done, piece| match paths.iter().find(|(letter, _)| piece.starts_with(*letter)) {
            Some((_, path)) => format!("{done}{}{}", path.display(), &piece[1..]),
            None => format!("{done}%{piece}"),
        })
    };
    let mut test = Test::new(text, folder.path());
    let lines = script::run_lines(text)?;
    for (number, line) in &lines {
        test.pipeline(line, expand).map_err(|why| format!("line {number}: RUN:{line}\n{why}"))?;
    }
    if lines.is_empty() {
        Err("the file has no RUN line".into())
    } else if !test.checked {
        Err("the file checks nothing: use FileCheck, diff or --verify-diagnostics".into())
    } else if check::mentions(text, "CHECK") && !test.prefixes.iter().any(|prefix| prefix == "CHECK") {
        Err("no RUN line reads the CHECK lines".into())
    } else {
        Ok(())
    }
}

impl<'a> Test<'a> {
    pub(crate) fn new(text: &'a str, folder: &'a Path) -> Self {
        Self { text, folder, checked: false, prefixes: Vec::new() }
    }

    /// Runs one line, and returns its output.
    pub(crate) fn pipeline(&mut self, line: &str, expand: impl Fn(&str) -> String) -> Result<Vec<u8>, String> {
        script::parse(line, expand)?.iter().try_fold(Vec::new(), |input, command| self.command(command, input))
    }

    fn read(&self, file: &str) -> Result<Vec<u8>, String> {
        fs::read(self.folder.join(file)).map_err(|why| format!("cannot read {file}: {why}"))
    }

    fn command(&mut self, command: &Command, piped: Vec<u8>) -> Result<Vec<u8>, String> {
        let input = command.from.as_ref().map_or(Ok(piped), |file| self.read(file))?;
        let read = |file: &str| if file == "-" { Ok(input.clone()) } else { self.read(file) };
        let words: Vec<&str> = command.words.iter().map(String::as_str).collect();
        let output = match words[..] {
            ["echo", ref words @ ..] => (words.join(" ").replace("\\n", "\n") + "\n").into_bytes(),
            ["cat", ref files @ ..] => files.iter().map(|file| read(file)).collect::<Result<Vec<_>, _>>()?.concat(),
            ["replace", old, new] => replace(&input, old, new)?,
            ["ls"] => self.list()?,
            ["diff", left, right] => {
                diff(&read(left)?, &read(right)?)?;
                self.checked = true;
                Vec::new()
            }
            ["FileCheck", ref arguments @ ..] => self.file_check(arguments, &input).map(|()| Vec::new())?,
            ["not", "--usage", ref words @ ..] => self.tool(words, &input, command.merge, 2)?,
            ["not", ref words @ ..] => self.tool(words, &input, command.merge, 1)?,
            _ => self.tool(&words, &input, command.merge, 0)?,
        };
        let Some(file) = &command.to else { return Ok(output) };
        fs::write(self.folder.join(file), output).map(|()| Vec::new()).map_err(|why| format!("{file}: {why}"))
    }

    fn list(&self) -> Result<Vec<u8>, String> {
        let entries = fs::read_dir(self.folder).map_err(|why| why.to_string())?.flatten();
        let mut names: Vec<_> = entries.map(|entry| format!("{}\n", entry.file_name().display())).collect();
        names.sort();
        Ok(names.concat().into_bytes())
    }

    fn file_check(&mut self, arguments: &[&str], input: &[u8]) -> Result<(), String> {
        let (mut prefixes, mut tolerance, mut file) = (Vec::new(), check::DEFAULT_TOLERANCE, None);
        let mut words = arguments.iter().flat_map(|word| word.splitn(if word.starts_with("--") { 2 } else { 1 }, '='));
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or(format!("{word} needs a value"));
            match word {
                "--check-prefix" | "--check-prefixes" => prefixes.extend(value()?.split(',')),
                "--tolerance" => tolerance = value()?.parse().map_err(|_| "--tolerance needs a number")?,
                _ if word.starts_with('-') || file.is_some() => return Err(format!("FileCheck does not take {word}")),
                _ => file = Some(String::from_utf8_lossy(&self.read(word)?).into_owned()),
            }
        }
        if prefixes.is_empty() {
            prefixes.push("CHECK");
        }
        self.checked = true;
        self.prefixes.extend(prefixes.iter().map(|&prefix| prefix.into()));
        check::check(file.as_deref().unwrap_or(self.text), &prefixes, tolerance, &String::from_utf8_lossy(input))
    }

    /// Runs a tool, which must exit with `status`. A panic or a signal is never what a test wants.
    fn tool(&mut self, words: &[&str], input: &[u8], merge: bool, status: i32) -> Result<Vec<u8>, String> {
        let [name @ ("chet-opt" | "chet-run"), arguments @ ..] = words else {
            return Err(format!("there is no command `{}`; see test/README.md", words.join(" ")));
        };
        self.checked |= arguments.contains(&"--verify-diagnostics") && self.text.contains("expected-error");
        let mut command = process::Command::new(binaries::tool(name)?);
        command.args(arguments).current_dir(self.folder);
        let (exit, output, errors) = capture(command, input, merge).map_err(|why| format!("{name}: {why}"))?;
        if exit.code() == Some(status) {
            return Ok(output);
        }
        let said = String::from_utf8_lossy(if merge { &output } else { &errors });
        Err(format!("{name} ended with {exit}, not {status}\n{said}"))
    }
}

/// Runs a process with files for its three streams, so that no pipe can fill.
fn capture(
    mut command: process::Command,
    input: &[u8],
    merge: bool,
) -> std::io::Result<(process::ExitStatus, Vec<u8>, Vec<u8>)> {
    let (mut stdin, stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?, tempfile::tempfile()?);
    stdin.write_all(input)?;
    stdin.rewind()?;
    command.stdin(stdin).stdout(stdout.try_clone()?).stderr(if merge { &stdout } else { &stderr }.try_clone()?);
    let exit = command.status()?;
    let contents = |mut file: fs::File| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).map(|_| bytes)
    };
    Ok((exit, contents(stdout)?, contents(stderr)?))
}

fn replace(input: &[u8], old: &str, new: &str) -> Result<Vec<u8>, String> {
    let text = String::from_utf8_lossy(input);
    text.contains(old).then(|| text.replace(old, new).into_bytes()).ok_or(format!("there is no `{old}` to replace"))
}

fn diff(left: &[u8], right: &[u8]) -> Result<(), String> {
    if left == right {
        return Ok(());
    }
    let (left, right) = (String::from_utf8_lossy(left), String::from_utf8_lossy(right));
    let same = left.lines().zip(right.lines()).take_while(|(left, right)| left == right).count();
    let line = |text: &str| text.lines().nth(same).unwrap_or("(the end)").chars().take(300).collect::<String>();
    Err(format!("the files differ at line {}\n< {}\n> {}", same + 1, line(&left), line(&right)))
}
