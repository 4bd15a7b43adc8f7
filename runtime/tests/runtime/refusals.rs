//! Bad samples among good ones: each is named, and the others keep their answers.

use chet_runtime::EncryptionKey::{Public, Secret};
use chet_runtime::{Answers, Cause, Client, Progress, Session, client_module};

use super::files::{Exchange, PUBLIC, REQUEST, RESPONSE, written};
use super::*;

const BATCH: usize = 4;

/// `x^4` in batches, with a modulus of 2^13 at the end.
fn fourth_power() -> Module {
    let function = format!(
        "(%x: {CT} {{range = [-100, 100]}}) {{
           %a = hisa.mul %x, %x
           %b = hisa.rescale %a
           %c = hisa.mul %b, %b
           %y = hisa.rescale %c
           return %y {{range = [0, 1], tolerance = 0.001}}
         }}"
    );
    parse(&format!("slots = 16, batch = {BATCH}, {}", usual_params()), &function)
}

const TOO_LARGE: f64 = 3.0;
const WRAPS: f64 = 90.0;
const OUT_OF_RANGE: f64 = 1e4;

/// Samples whose first elements are these, and whose others are ordinary.
fn samples(firsts: &[f64]) -> Vec<Sample> {
    (0..).zip(firsts).map(|(seed, &first)| vec![[vec![first], random(seed, 15)].concat()]).collect()
}

/// Checks that just these samples are refused, and that the others are right.
#[track_caller]
fn assert_answers(answers: &Answers, samples: &[Sample], refused: &[(usize, Cause)]) {
    assert_eq!(answers.refused.iter().map(|refusal| (refusal.sample, refusal.cause)).collect::<Vec<_>>(), refused);
    assert_eq!(answers.outputs.len(), samples.len());
    for (at, (output, sample)) in answers.outputs.iter().zip(samples).enumerate() {
        if refused.iter().any(|&(sample, _)| sample == at) {
            assert!(output[0].len() == 16 && output[0].iter().all(|value| value.is_nan()));
        } else {
            assert_close(&output[0], &sample[0].iter().map(|x| x.powi(4)).collect::<Vec<_>>(), 1e-3, "an answer");
        }
    }
}

#[test]
fn a_session_loses_only_the_bad_samples() {
    let module = fourth_power();
    let given = samples(&[0.1, f64::NAN, WRAPS, 0.2, TOO_LARGE, 0.3, OUT_OF_RANGE, 0.4, 0.5, 0.6, -WRAPS, 0.7]);
    let refused = [
        (1, Cause::NotFinite),
        (2, Cause::Overflow),
        (4, Cause::Overflow),
        (6, Cause::InputRange),
        (10, Cause::Overflow),
    ];
    for backend in BACKENDS {
        let session = Session::load(&module, &Options::new(backend)).unwrap();
        assert_answers(&session.run_keep_going(&given).unwrap().into_answers(), &given, &refused);
        assert_refused(session.run(&given), &["2 of 12 samples", "sample 1 has NaN", "sample 6 has the value"]);
        assert_refused(session.run(&given[2..6]), &["2 of 4 samples", "in sample 0", "in sample 2"]);
        assert_answers(
            &session.run_keep_going(&given[1..2]).unwrap().into_answers(),
            &given[1..2],
            &[(0, Cause::NotFinite)],
        );
    }
}

#[test]
fn a_slot_that_drowns_the_others_in_decoding_is_noticed() {
    // The modulus holds 2^80, and doubles do not hold it beside a thousandth.
    let function = format!("(%x: {CT}) {{ return %x {{tolerance = 0.001}} }}");
    let module = parse(&format!("slots = 16, batch = {BATCH}, {}", usual_params()), &function);
    let given = samples(&[0.5, 1e18]);
    let run = Session::load(&module, &Options::new(Backend::Ckks)).unwrap().run_keep_going(&given).unwrap();
    assert_eq!(run.refused.iter().map(|refusal| refusal.sample).collect::<Vec<_>>(), [1]);
    assert_close(&run.outputs[0][0], &given[0][0], 1e-3, "the other sample");
}

#[test]
fn refusals_reach_the_decryptor_in_requests_of_one_size() {
    let exchange = Exchange::new(&fourth_power(), &samples(&[0.5]));
    let Exchange { client, secret, files, .. } = &exchange;
    let public = client.read_public_key(&files[PUBLIC][..]).unwrap();
    let given = samples(&[f64::NAN, 0.1, TOO_LARGE, OUT_OF_RANGE, 0.2, WRAPS, f64::NAN, 0.3, OUT_OF_RANGE]);
    let shared = Cause::SharedOverflow;
    let causes = [
        Cause::NotFinite,
        Cause::Overflow,
        Cause::InputRange,
        shared,
        shared,
        Cause::NotFinite,
        shared,
        Cause::InputRange,
    ];
    let refused: Vec<_> = [0, 2, 3, 4, 5, 6, 7, 8].into_iter().zip(causes).collect();
    for key in [Secret(secret), Public(&public)] {
        let request = |samples: &[Sample]| {
            written(|bytes| client.encrypt_keep_going(key, samples, bytes, &Progress::default()).map(drop))
        };
        assert_eq!(request(&given).len(), request(&samples(&[0.5; 9])).len());
        let response = exchange.evaluate(&request(&given)).unwrap();
        assert_answers(&client.decrypt(secret, &response[..]).unwrap(), &given, &refused);
    }
}

#[test]
fn what_a_query_sends_does_not_depend_on_its_samples_or_their_results() {
    let exchange = Exchange::new(&fourth_power(), &samples(&[0.5]));
    let query = |firsts: [f64; 9]| {
        let mut sent = Vec::new();
        let send = |request: &[u8]| {
            sent.push(request.len());
            exchange.evaluate(request)
        };
        let answers = exchange.client.query(&exchange.secret, &samples(&firsts), &Progress::default(), send).unwrap();
        (sent, answers)
    };
    let (usual, _) = query([0.5; 9]);
    assert_eq!(usual.len(), 3);
    assert_eq!(query([WRAPS; 9]).0, usual);
    assert_eq!(query([f64::NAN; 9]).0, usual);
    let mixed = [TOO_LARGE, 0.1, 0.2, 0.3, 0.4, f64::NAN, 0.5, 0.6, 0.7];
    let (sent, answers) = query(mixed);
    assert_eq!(sent, usual);
    assert_answers(&answers, &samples(&mixed), &[(0, Cause::Overflow), (5, Cause::NotFinite)]);
}

#[test]
fn a_response_is_checked_against_its_request() {
    let Exchange { client, secret, files, .. } = Exchange::new(&fourth_power(), &samples(&[0.5]));
    let checked = client.check_response(&files[REQUEST][..], &files[RESPONSE][..]).unwrap();
    assert_answers(&client.decrypt(&secret, checked).unwrap(), &samples(&[0.5]), &[]);
    let other = written(|bytes| client.encrypt(Secret(&secret), &samples(&[0.5]), bytes, &Progress::default()));
    assert_refused(client.check_response(&other[..], &files[RESPONSE][..]).map(drop), &["another request"]);
}

#[test]
fn no_client_file_switches_the_rounding_off() {
    let client = |port: &str| {
        let module =
            parse(&format!("slots = 4, {}", usual_params()), &format!("(%x: {CT}) {{ return %x {{{port}}} }}"));
        Client::new(&client_module(&module).unwrap()).unwrap()
    };
    assert_eq!(client("tolerance = 1").rounding_steps(), [1.0 / 16.0]);
    assert_eq!(client("tolerance = 1, approximation_error = 0.99999999").rounding_steps(), [1.0 / 64.0]);
    // A rescale's error at log N 13 is just under 2^12, and the scale is 2^36.
    for port in ["tolerance = 1e-300", ""] {
        assert_eq!(client(port).rounding_steps(), [2f64.powi(9 - 36)]);
    }
    let mut strict = client("tolerance = 1");
    for (asked, used) in [(0.01, 0.0625), (0.5, 0.5)] {
        strict.round_to(asked).unwrap();
        assert_eq!(strict.rounding_steps(), [used]);
    }
    strict.require_security(128).unwrap();
    assert_refused(strict.require_security(192), &["128-bit", "192 bits are required"]);
}

#[test]
fn a_guard_is_the_mean_of_the_rings_repeats() {
    // At this scale fresh noise is about 10 in each slot, and 0.15 in the mean of 4,096 repeats.
    let module = parse(
        &format!(
            "slots = 2, {}, outputs = [{{}}, {{packing = !ctensor<2, [2:1]>, range = [-1.0, 1.0], guard = true}}]",
            usual_params()
        ),
        "(%x: !hisa.ct<level 0, scale 2^30>, %g: !hisa.ct<level 0, scale 2^5>) {\nreturn %x, %g\n}",
    );
    let sample = |guard: f64| vec![vec![0.5, -0.5], vec![0.0, guard]];
    for outputs in run(&module, &vec![sample(0.0); 4], Backend::Ckks).unwrap() {
        assert_close(&outputs[0], &[0.5, -0.5], 1e-4, "the answer");
    }
    assert_refused(run(&module, &[sample(3.0)], Backend::Ckks), &["outside the range"]);
}
