//! Verifies, transforms and compiles programs.

/// Fresh small pages cost a light pass more than its work does, and this allocator reuses huge ones. `chet-run` does
/// without: its arithmetic has a pool of its own, and a query would spend longer clearing pages.
#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    chet::cli::chet_opt(std::env::args_os()).into()
}
