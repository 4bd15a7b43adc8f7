//! The `chet-backend-heaan` crate.

use std::fmt::{Debug, Display};
use std::hash::Hash;

use chet_backend_heaan::noise::{self, Noise};
use chet_backend_heaan::{
    Ciphertext, CiphertextForm, Complex, Context, Error, EvaluationKeys, Group, KeyKind, MAX_PRIME_BITS, Parameters,
    ParametersLiteral, Plaintext, PublicKey, Result, RingKind, SecretKey, Security, SwitchingKey, Term, Weight, Work,
    nearest_prime,
};

use super::{assert_near, has};

const SCALE: f64 = (1u64 << 30) as f64;
const LEVEL: usize = 1;
const X: [f64; 4] = [1.0, -2.0, 0.5, 0.0];

struct Setup {
    context: Context,
    secret: SecretKey,
    keys: EvaluationKeys,
    plain: Plaintext,
    x: Ciphertext,
}

impl Setup {
    fn new() -> Result<Self> {
        let literal = ParametersLiteral::from_sizes(RingKind::Complex, 13, &[45.0, 30.0], &[45.0])?;
        let context = Context::new(Parameters::new(literal)?);
        let secret = context.generate_secret_key()?;
        let kinds = [KeyKind::Relinearize, KeyKind::Rotate(1), KeyKind::Conjugate];
        let keys = kinds.into_iter().map(|kind| context.generate_switching_key(&secret, kind, LEVEL));
        let keys = keys.collect::<Result<EvaluationKeys>>()?;
        let plain = context.encode(&X, SCALE, LEVEL)?;
        Ok(Self { x: context.encrypt(&secret, &plain)?, context, secret, keys, plain })
    }

    #[track_caller]
    fn holds(&self, cipher: &Ciphertext, wanted: [f64; 2]) -> Result<()> {
        assert_near(&self.context.decode(&self.context.decrypt(&self.secret, cipher)?)?, &wanted);
        Ok(())
    }
}

#[test]
fn parameters_are_described_and_checked() -> Result<()> {
    has!(Context, Ciphertext, Plaintext, PublicKey, SwitchingKey, EvaluationKeys: Clone + Debug + Send + Sync);
    has!(RingKind, KeyKind, Security, CiphertextForm: Copy + Debug + Eq + Hash);
    has!(Complex, Noise, Work, Security: Copy + Debug + Default + PartialEq);
    has!(ParametersLiteral: Clone + Debug + Eq + Hash);
    has!(Parameters: Clone + Debug + Eq);
    has!(KeyKind: Ord + Display);
    has!(Error: std::error::Error + Send + Sync + From<std::io::Error>);

    let first = nearest_prime(RingKind::Real, 12, f64::from(MAX_PRIME_BITS) - 5.0, &[])?;
    let special = nearest_prime(RingKind::Real, 12, 45.0, &[first])?;
    let mut literal = ParametersLiteral::new(RingKind::Real, 12, vec![first], vec![special]);
    literal.check()?;
    let ParametersLiteral { ring, log_n, data_primes, special_primes, digits, security, .. } = literal.clone();
    assert_eq!((data_primes, special_primes, digits), (vec![first], vec![special], vec![1usize]));
    assert_eq!((literal.slots(), literal.max_level()), (ring.slots(log_n), 0));
    assert_eq!(
        (Security::from_bits(security.bits()), security.max_log_qp(log_n)),
        (Some(Security::Bits128), Some(106))
    );
    assert!(literal.log_qp() < 106.0);
    let noises = [noise::secret_encryption(&literal), noise::public_encryption(&literal), noise::encoding(4)];
    for noise in noises.into_iter().chain([noise::rounding(&literal, 1), noise::key_switch(&literal, 0)]) {
        let _: [f64; 3] = [noise.direct, noise.times_secret, noise.times_secret_squared];
        assert!(noise.total(ring) > 0.0);
    }
    for stricter in [Security::Bits192, Security::Bits256] {
        literal.security = stricter;
        assert!(matches!(Parameters::new(literal.clone()), Err(Error::Insecure { log_n: 12, .. })));
    }
    Ok(())
}

#[test]
fn each_operation_has_its_two_forms() -> Result<()> {
    let setup = Setup::new()?;
    let Setup { context, keys, plain, x, .. } = &setup;
    macro_rules! both {
        ($from:expr, $name:ident, $assign:ident($($argument:expr),*) => $wanted:expr) => {
            let mut changed: Ciphertext = $from.clone();
            context.$assign(&mut changed, $($argument),*)?;
            setup.holds(&changed, $wanted)?;
            setup.holds(&context.$name($from, $($argument),*)?, $wanted)?;
        };
    }
    let square = &context.mul_no_relin(x, x)?;
    both!(x, add, add_assign(x) => [2.0, -4.0]);
    both!(x, sub, sub_assign(x) => [0.0, 0.0]);
    both!(x, neg, neg_assign() => [-1.0, 2.0]);
    both!(x, add_plain, add_plain_assign(plain) => [2.0, -4.0]);
    both!(x, sub_plain, sub_plain_assign(plain) => [0.0, 0.0]);
    both!(x, mul_plain, mul_plain_assign(plain) => [1.0, 4.0]);
    both!(x, add_scalar, add_scalar_assign(3.0) => [4.0, 1.0]);
    both!(x, sub_scalar, sub_scalar_assign(3.0) => [-2.0, -5.0]);
    both!(x, mul_scalar, mul_scalar_assign(3.0, SCALE) => [3.0, -6.0]);
    both!(x, drop_to_level, drop_to_level_assign(0) => [1.0, -2.0]);
    both!(x, mul, mul_assign(x, keys) => [1.0, 4.0]);
    both!(x, rotate, rotate_assign(1, keys) => [-2.0, 0.5]);
    both!(x, conjugate, conjugate_assign(keys) => [1.0, -2.0]);
    both!(square, relinearize, relinearize_assign(keys) => [1.0, 4.0]);
    both!(square, relinearize_rescale, relinearize_rescale_assign(1, keys) => [1.0, 4.0]);
    both!(&context.mul(x, x, keys)?, rescale, rescale_assign(1) => [1.0, 4.0]);
    setup.holds(&context.rotate_many(x, &[0, 1], keys)?[1], [-2.0, 0.5])?;
    setup.holds(&context.sum_of_scalar_products(&[(x, 2.0, SCALE), (x, 1.0, SCALE)])?, [3.0, -6.0])
}

#[test]
fn a_linear_map_takes_each_kind_of_weight() -> Result<()> {
    let setup = Setup::new()?;
    let Setup { context, keys, x, .. } = &setup;
    let encoded = context.encode_extended(&X, SCALE, LEVEL)?;
    let terms = vec![
        Term { input: 0, baby: 0, weight: Weight::Encoded(&encoded) },
        Term { input: 0, baby: 1, weight: Weight::Scalar { value: 2.0, scale: SCALE } },
        Term { input: 0, baby: 0, weight: Weight::OnDemand { values: Box::new(|| vec![1.0; 4]), scale: SCALE } },
    ];
    setup.holds(&context.linear(&[x], &[vec![Group { giant: 0, terms }]], 1, keys)?[0], [-2.0, 3.0])?;
    context.run_ntts(LEVEL, 1)?;
    let Work { ntts, streamed_bytes, .. } = context.work();
    assert!(ntts > 0 && streamed_bytes > 0);

    let values = [Complex { re: 1.0, im: -2.0 }];
    for plain in [context.encode_complex(&values, SCALE, 0)?, context.encode_complex_extended(&values, SCALE, 0)?] {
        let Complex { re, im } = context.decode_complex(&plain)?[0];
        assert_near(&[re, im, plain.scale() / SCALE], &[1.0, -2.0, 1.0]);
        assert!(plain.level() == 0 && plain.memory_bytes() > 0);
    }
    Ok(())
}

#[test]
fn keys_and_ciphertexts_are_stored() -> Result<()> {
    let setup = Setup::new()?;
    let Setup { context, secret, keys, plain, .. } = &setup;
    let public = context.generate_public_key(secret, LEVEL)?;
    let switching = keys.get(KeyKind::Rotate(1).normalized(context.slots())).expect("it was made");
    let mut cipher = context.encrypt_public(&public, plain)?;
    cipher.forget_seed();
    let form = CiphertextForm::new(cipher.level(), cipher.degree(), false);
    assert_eq!((cipher.form(), form.level, form.degree, form.seeded), (form, LEVEL, 1, false));

    let mut bytes = Vec::new();
    context.write_secret_key(secret, &mut bytes)?;
    context.write_public_key(&public, &mut bytes)?;
    context.write_switching_key(switching, &mut bytes)?;
    context.write_ciphertext(&cipher, &mut bytes)?;
    let params = context.params();
    let key_bytes = params.secret_key_bytes() + params.public_key_bytes(LEVEL) + params.switching_key_bytes(LEVEL);
    assert_eq!(bytes.len() as u64, key_bytes + params.ciphertext_bytes(form));

    let mut input = &bytes[..];
    let _: SecretKey = context.read_secret_key(&mut input)?;
    let _: PublicKey = context.read_public_key(public.level(), &mut input)?;
    let mut read = EvaluationKeys::new();
    read.insert(context.read_switching_key(switching.kind(), switching.level(), &mut input)?);
    assert_eq!(read.iter().count(), 1);
    let mut again = context.read_ciphertext(form, cipher.scale(), &mut input)?;
    again.set_scale(SCALE / 2.0)?;
    assert!(matches!(context.read_secret_key(input), Err(Error::Truncated)));
    setup.holds(&context.rotate(&again, 1, &read)?, [-4.0, 1.0])
}
