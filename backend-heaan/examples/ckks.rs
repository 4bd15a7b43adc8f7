//! CKKS without the compiler: the square of a moving average, computed by a server that cannot read the signal.
//!
//!     cargo run --release -p chet-backend-heaan --example ckks

use chet_backend_heaan::{
    Context, EvaluationKeys, Group, KeyKind, Parameters, ParametersLiteral, Result, RingKind, Term, Weight,
};

const WINDOW: i64 = 4;

fn main() -> Result<()> {
    // Two 40-bit primes pay for two multiplications. The first prime holds the result.
    let literal = ParametersLiteral::from_sizes(RingKind::Real, 13, &[50.0, 40.0, 40.0], &[50.0])?;
    let (level, scale) = (literal.max_level(), 2f64.powi(40));
    let context = Context::new(Parameters::new(literal)?);

    // The client makes each key for the level that uses it, and encrypts.
    let secret = context.generate_secret_key()?;
    let mut keys = EvaluationKeys::new();
    keys.insert(context.generate_switching_key(&secret, KeyKind::Relinearize, level - 1)?);
    for step in 1..WINDOW {
        keys.insert(context.generate_switching_key(&secret, KeyKind::Rotate(step), level)?);
    }
    let signal: Vec<f64> = (0..context.slots()).map(|j| (j as f64 / 3.0).sin()).collect();
    let cipher = context.encrypt(&secret, &context.encode(&signal, scale, level)?)?;
    let mut request = Vec::new();
    context.write_ciphertext(&cipher, &mut request)?;
    println!("{} values travel in {} bytes", signal.len(), request.len());

    // The server needs only the evaluation keys.
    let input = context.read_ciphertext(cipher.form(), scale, &request[..])?;
    let term = |baby| Term { input: 0, baby, weight: Weight::Scalar { value: 1.0 / WINDOW as f64, scale } };
    let average = vec![Group { giant: 0, terms: (0..WINDOW).map(term).collect() }];
    let average = &context.linear(&[&input], &[average], 1, &keys)?[0];
    let answer = context.relinearize_rescale(&context.mul_no_relin(average, average)?, 1, &keys)?;

    // The client decrypts.
    let slots = context.decode(&context.decrypt(&secret, &answer)?)?;
    for (slot, window) in slots.iter().zip(signal.windows(WINDOW as usize)).take(5) {
        let clear = (window.iter().sum::<f64>() / WINDOW as f64).powi(2);
        println!("encrypted {slot:.6}, clear {clear:.6}");
    }
    Ok(())
}
