//! Runs programs under encryption.

fn main() -> std::process::ExitCode {
    chet::cli::chet_run(std::env::args_os()).into()
}
