//! Verifies, transforms and compiles programs.

fn main() -> std::process::ExitCode {
    chet::cli::chet_opt()
}
