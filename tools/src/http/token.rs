//! The bearer token that a server and its clients share. No message shows it.

use chet_ir::{Result, ensure};

const LONGEST: usize = 4096;
/// Sixteen hexadecimal digits are 64 bits, which nobody guesses over a network.
const SHORTEST_ADVISED: usize = 16;
const MAKE_ONE: &str = "make one with `openssl rand -hex 32`";

/// A token travels in a header, so it is printable ASCII.
pub(super) fn check_token(token: &str) -> Result<()> {
    ensure!((1..=LONGEST).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "a token is 1 to {LONGEST} printable ASCII characters, with no spaces"; help: "{MAKE_ONE}");
    Ok(())
}

/// What to tell the owner of a token that could be guessed.
pub(crate) fn token_warning(token: &str) -> Option<String> {
    let warning =
        || format!("the token is shorter than {SHORTEST_ADVISED} characters, and could be guessed; {MAKE_ONE}");
    (token.len() < SHORTEST_ADVISED).then(warning)
}
