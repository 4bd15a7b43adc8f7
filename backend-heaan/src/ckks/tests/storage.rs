use rand::RngCore;
use rand_chacha::ChaCha12Rng;

use super::*;

fn written(write: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    bytes
}

#[test]
fn everything_survives_storage_at_its_predicted_size() {
    for (party, level) in [0, 3, TOP].into_iter().flat_map(|level| Party::each().map(move |party| (party, level))) {
        let (c, params, x) = (&party.context, party.context.params(), random(party.context.slots(), 1));
        let bytes = written(|out| c.write_secret_key(&party.secret, out));
        assert_eq!(bytes.len() as u64, params.secret_key_bytes());
        let reader = Party { context: Context::new(params.clone()), secret: c.read_secret_key(&bytes[..]).unwrap() };

        let bytes = written(|out| c.write_public_key(&c.generate_public_key(&party.secret, level)?, out));
        assert_eq!(bytes.len() as u64, params.public_key_bytes(level));
        let public = reader.context.read_public_key(level, &bytes[..]).unwrap();
        reader.expect(c.encrypt_public(&public, &c.encode(&x, SCALE, level).unwrap()), |j| x[j]);

        let kind = KeyKind::Rotate(-3);
        let bytes = written(|out| c.write_switching_key(&c.generate_switching_key(&party.secret, kind, level)?, out));
        assert_eq!(bytes.len() as u64, params.switching_key_bytes(level));
        let keys = EvaluationKeys::from_iter(reader.context.read_switching_key(kind, level, &bytes[..]));

        let fresh = c.drop_to_level(&party.encrypt(&x, SCALE, TOP), level).unwrap();
        reader.expect(c.rotate(&fresh, -3, &keys), |j| at(&x, j, -3));
        let others = [c.neg(&fresh).unwrap(), c.mul_no_relin(&fresh, &fresh).unwrap()];
        assert!(fresh.form().seeded && others.iter().all(|cipher| !cipher.form().seeded));
        for cipher in others.iter().chain([&fresh]) {
            let bytes = [bytes_of(c, cipher), vec![7]].concat();
            assert_eq!(bytes.len() as u64 - 1, params.ciphertext_bytes(cipher.form()));
            let mut input = &bytes[..];
            let copy = reader.context.read_ciphertext(cipher.form(), cipher.scale(), &mut input).unwrap();
            assert_eq!((input, copy.form()), (&[7][..], cipher.form()));
            assert!(reader.decrypt(&copy) == party.decrypt(cipher));
        }
    }
}

#[test]
fn damage_has_its_own_errors() {
    let party = Party::new(literal(RingKind::Real, 5));
    let (c, cipher) = (&party.context, party.encrypt(&[1.0], SCALE, 2));
    let mut bytes = bytes_of(c, &cipher);
    for len in 0..bytes.len() {
        assert!(matches!(c.read_ciphertext(cipher.form(), SCALE, &bytes[..len]), Err(Error::Truncated)));
    }
    let q = c.params().data_primes[0];
    bytes[32..40].copy_from_slice(&q.to_le_bytes());
    let result = c.read_ciphertext(cipher.form(), SCALE, &bytes[..]);
    assert!(matches!(result, Err(Error::UnreducedResidue { value, modulus }) if value == q && modulus == q));
    assert!(matches!(c.read_secret_key(&[0, 0, 0, 0, 0, 0, 0x30, 0][..]), Err(Error::UnreducedResidue { .. })));
    assert!(matches!(c.read_secret_key(&[0; 7][..]), Err(Error::Truncated)));
    assert!(matches!(c.read_switching_key(KeyKind::Relinearize, 1, &[0; 99][..]), Err(Error::Truncated)));
    assert!(matches!(c.read_public_key(usize::MAX, &[0; 99][..]), Err(Error::LevelTooHigh { .. })));
    for (degree, seeded) in [(0, false), (2, true), (usize::MAX, false)] {
        let form = CiphertextForm { level: 0, degree, seeded };
        assert!(matches!(c.read_ciphertext(form, SCALE, &bytes[..]), Err(Error::InvalidArgument(_))));
    }
}

/// Seed expansion and bit packing exactly as docs/internals/backend.md words them.
#[test]
fn a_seed_expands_as_documented() {
    let c = Party::new(literal(RingKind::Real, 10)).context;
    let form = CiphertextForm { level: TOP, degree: 1, seeded: true };
    let mut cipher = c.read_ciphertext(form, SCALE, std::io::Read::chain(&[9; 32][..], std::io::repeat(0))).unwrap();
    cipher.forget_seed();
    let mut bits = Vec::new();
    for (prime, q) in c.params().data_primes.iter().map(|&q| u128::from(q)).enumerate() {
        let (mut rng, mut stream, width) = (ChaCha12Rng::from_seed([9; 32]), [0; 1 << 14], q.ilog2() + 1);
        rng.set_stream(prime as u64);
        rng.fill_bytes(&mut stream);
        let (bytes, range) = ((width + 4).div_ceil(8) as usize, 1 << (width + 4).next_multiple_of(8));
        let words = stream.chunks(bytes).map(|word| word.iter().rev().fold(0, |x, &byte| x << 8 | u128::from(byte)));
        let residues = words.filter(|x| x * q % range >= range % q).map(|x| (x * q / range + q.div_ceil(2)) % q);
        bits.extend(residues.take(1024).flat_map(|residue| (0..width).map(move |bit| (residue >> bit) as u8 & 1)));
    }
    let expected: Vec<u8> = bits.chunks(8).map(|bits| bits.iter().rev().fold(0, |byte, bit| byte << 1 | bit)).collect();
    assert!(bytes_of(&c, &cipher)[expected.len()..] == expected);
}

/// Files made by the first release. If this fails, stored keys and ciphertexts no longer open: do not remake them.
#[test]
fn the_stored_form_is_frozen() {
    let files: [&[u8]; 2] = [include_bytes!("real.bin"), include_bytes!("complex.bin")];
    for (ring, mut file) in RINGS.into_iter().zip(files) {
        let (data_primes, special_primes) = (vec![1099511623297, 1416810497, 268432897], vec![1125899906840833, 65537]);
        let (digits, security) = (vec![2, 1], Security::Bits128);
        let literal = ParametersLiteral { ring, log_n: 5, data_primes, special_primes, digits, security };
        let c = &Context::new(Parameters::insecure_for_tests(literal).unwrap());
        let party = Party { context: c.clone(), secret: c.read_secret_key(&mut file).unwrap() };
        let public = c.read_public_key(2, &mut file).unwrap();
        let keys =
            [KeyKind::Relinearize, KeyKind::Rotate(3)].map(|kind| c.read_switching_key(kind, 2, &mut file).unwrap());
        let keys = EvaluationKeys::from_iter(keys);
        let cipher = c.read_ciphertext(CiphertextForm { level: 2, degree: 1, seeded: true }, SCALE, &mut file).unwrap();
        let x: Vec<_> = (0..c.slots()).map(|j| j as f64 / 32.0).collect();
        party.expect(Ok(cipher.clone()), |j| x[j]);
        party.expect(c.encrypt_public(&public, &c.encode(&x, SCALE, 2).unwrap()), |j| x[j]);
        let product = c.mul(&c.rotate(&cipher, 3, &keys).unwrap(), &cipher, &keys).unwrap();
        assert!(bytes_of(c, &product) == file);
        party.expect(Ok(product), |j| x[j] * at(&x, j, 3));
    }
}

#[test]
fn a_compact_plaintext_does_all_that_it_did_in_the_predicted_memory() {
    for party in Party::each() {
        let (c, params) = (&party.context, party.context.params());
        let x = party.encrypt(&random(c.slots(), 1), SCALE, 4);
        for period in [1, 2, 4, 8, 16].map(|replicas| c.slots() / replicas) {
            let values = random(period, 2);
            let wide = c.encode_extended(&values, SCALE, TOP).unwrap();
            let compact = c.compact(wide.clone()).unwrap();
            assert_eq!(compact.memory_bytes() as u64, params.plaintext_memory_bytes(period, TOP, true));
            assert!(period < c.slots() / 4 || compact.memory_bytes() < wide.memory_bytes() * 3 / 4);
            assert_eq!(c.decode(&compact).unwrap(), c.decode(&wide).unwrap());
            for op in [Context::add_plain, Context::sub_plain, Context::mul_plain] {
                assert!(bytes_of(c, &op(c, &x, &compact).unwrap()) == bytes_of(c, &op(c, &x, &wide).unwrap()));
            }
            party.expect(c.encrypt(&party.secret, &compact), |j| values[j % period]);
        }
        let key = c.generate_switching_key(&party.secret, KeyKind::Relinearize, 3).unwrap();
        let limbs = key.rows.rows.iter().flatten().flat_map(|part| &part.limbs);
        assert_eq!(limbs.map(|limb| limb.stored().bytes() as u64).sum::<u64>(), params.switching_key_memory_bytes(3));
    }
}
