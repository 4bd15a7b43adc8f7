//! Finds the tools. Cargo rebuilds a package's binaries only for that package's own tests, so we ask it to.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

fn build() -> Result<PathBuf, String> {
    let test = std::env::current_exe().map_err(|why| why.to_string())?;
    let folder = test.ancestors().nth(2).ok_or("the test is not in a target folder")?;
    let profile = folder.file_name().filter(|name| *name != "debug").unwrap_or("dev".as_ref());
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    cargo.args(["build", "--quiet", "--package", "chet", "--bins", "--profile"]).arg(profile);
    cargo.arg("--target-dir").arg(folder.join(".."));
    let status = cargo.status().map_err(|why| format!("cannot start cargo: {why}"))?;
    status.success().then(|| folder.to_owned()).ok_or_else(|| "the tools do not build".into())
}

/// The path of a tool, built from the sources as they are now.
pub(crate) fn tool(name: &str) -> Result<PathBuf, String> {
    static FOLDER: LazyLock<Result<PathBuf, String>> = LazyLock::new(build);
    Ok(FOLDER.clone()?.join(name))
}
