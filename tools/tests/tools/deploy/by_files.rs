//! `keygen`, `encrypt`, `eval` and `decrypt`.

use std::os::unix::fs::PermissionsExt;

use super::*;

const EVAL: &str = "eval program.chet --eval-keys ek --input x.ct --output y.ct";
const DECRYPT: &str = "decrypt client.chet --secret-key sk --input y.ct --output y.csv";

fn exchange(client: &Folder, server: &Folder, key: &str) {
    client.run(&format!("encrypt client.chet {key} --input x.csv --output x.ct"));
    ["ek", "x.ct"].into_iter().for_each(|name| client.send(name, server));
    server.run(EVAL);
    server.send("y.ct", client);
}

#[test]
fn the_server_needs_no_secret_key_and_the_client_no_weights() {
    let server = Folder::server(0.0);
    let client = Folder::client(&server, 3);
    for key in ["--secret-key sk", "--public-key pk"] {
        exchange(&client, &server, key);
        client.run(DECRYPT);
        client.check_results(3);
    }
    assert_eq!(client.names(), ["client.chet", "ek", "pk", "sk", "x.csv", "x.ct", "y.ct"]);
    assert_eq!(
        server.names(),
        ["client.chet", "ek", "program.chet", "program.chet.safetensors", "source.chet", "x.ct", "y.ct"]
    );
    let text = String::from_utf8(client.read("client.chet")).unwrap();
    assert!(text.contains("hisa.server") && !text.contains("sparse") && !text.contains("stored"), "{text}");
}

#[test]
fn a_secret_key_is_private_and_only_force_replaces_it() {
    let client = Folder::client(&Folder::server(0.0), 1);
    let (secret, keys) = (client.read("sk"), client.read("ek"));
    client.refuses("keygen client.chet --secret-key sk --eval-keys ek", 1, "--force");
    client.refuses("keygen client.chet --secret-key other --eval-keys sk --force", 1, "holds a secret key");
    client.refuses("encrypt client.chet --public-key pk --input x.csv --output sk", 1, "holds a secret key");
    client.refuses("keygen client.chet --secret-key both --eval-keys ./both", 2, "two outputs");
    assert!(client.read("sk") == secret && client.read("ek") == keys);
    fs::set_permissions(client.path("sk"), PermissionsExt::from_mode(0o644)).unwrap();
    let said = client.run("keygen client.chet --secret-key sk --eval-keys ek --force");
    assert!(said.contains(&format!("will take {:.2} kB", keys.len() as f64 / 1e3)), "{said}");
    assert!(client.read("sk") != secret);
    assert_eq!(client.path("sk").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_kill_or_a_full_disk_leaves_the_old_files() {
    let client = Folder::client(&Folder::server(0.0), 1);
    let (names, contents) = (client.names(), ["sk", "ek"].map(|name| client.read(name)));
    // Past the limit on a file's size, a write fails if the signal is ignored, and kills the process if it is not.
    for (trap, code) in [("trap '' XFSZ;", Some(1)), ("", None)] {
        let script = format!(
            "{trap} ulimit -c 0; ulimit -f 20; exec \"$0\" keygen client.chet --secret-key sk --eval-keys ek --force"
        );
        let mut shell = Command::new("sh");
        let output =
            shell.args(["-c", &script, env!("CARGO_BIN_EXE_chet-run")]).current_dir(&client.0).output().unwrap();
        assert_eq!(output.status.code(), code);
        assert!(["sk", "ek"].map(|name| client.read(name)) == contents);
        assert!(code.is_none() || client.names() == names);
    }
}

#[test]
fn a_bad_file_is_named_and_leaves_the_old_output() {
    let (server, other_server) = (Folder::server(0.0), Folder::server(0.5));
    let (client, stranger) = (Folder::client(&server, 2), Folder::client(&server, 1));
    exchange(&client, &server, "--secret-key sk");
    let (request, response) = (server.read("x.ct"), server.read("y.ct"));
    fs::write(server.path("x.ct"), &request[..request.len() - 9]).unwrap();
    server.refuses(EVAL, 1, "x.ct: the request is truncated");
    stranger.send("ek", &server);
    server.refuses(EVAL, 1, "x.ct: wrong key");
    server.refuses("eval program.chet --eval-keys y.ct --input x.ct --output z.ct", 1, "y.ct: wrong kind of file");
    server.refuses("eval client.chet --eval-keys ek --input x.ct --output y.ct", 1, "this is a client file");
    assert!(server.read("y.ct") == response);
    ["ek", "x.ct"].into_iter().for_each(|name| client.send(name, &other_server));
    other_server.refuses(EVAL, 1, "ek: wrong program");
    client.send("y.ct", &stranger);
    stranger.refuses(DECRYPT, 1, "y.ct: wrong key");
    client.refuses("encrypt client.chet --input x.csv --output x.ct", 2, "--secret-key");
}

#[test]
fn a_ciphertext_can_go_to_standard_output() {
    let server = Folder::server(0.0);
    let client = Folder::client(&server, 1);
    let encrypt = "\"$0\" encrypt client.chet --secret-key sk --input x.csv --output /dev/stdout";
    let script = format!("{encrypt} | cat > x.ct && printf kept > log && {encrypt} >> log");
    let mut shell = Command::new("sh");
    assert!(
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_chet-run")]).current_dir(&client.0).status().unwrap().success()
    );
    assert!(
        client.read("log").starts_with(b"kept\x89CHET") && client.read("log").len() == 4 + client.read("x.ct").len()
    );
    ["ek", "x.ct"].into_iter().for_each(|name| client.send(name, &server));
    server.run(EVAL);
    server.send("y.ct", &client);
    client.run(DECRYPT);
    client.check_results(1);
    client.refuses("encrypt client.chet --secret-key sk --input x.csv --output -", 2, "name /dev/stdout");
    client.refuses("keygen client.chet --secret-key /dev/stdout --eval-keys ek --force", 2, "goes to a file");
}

#[test]
#[cfg(target_os = "linux")]
fn a_failed_write_names_the_output() {
    let server = Folder::server(0.0);
    let client = Folder::client(&server, 1);
    exchange(&client, &server, "--secret-key sk");
    let said = "/dev/full: cannot write the";
    client.refuses("keygen client.chet --secret-key other --eval-keys /dev/full", 1, said);
    client.refuses("keygen client.chet --secret-key other --eval-keys more --public-key /dev/full", 1, said);
    client.refuses("encrypt client.chet --secret-key sk --input x.csv --output /dev/full", 1, said);
    server.refuses("eval program.chet --eval-keys ek --input x.ct --output /dev/full", 1, said);
}

#[test]
fn refused_samples_keep_their_places_from_encrypt_to_decrypt() {
    let server = Folder::server(0.0);
    let client = Folder::client(&server, 4);
    client.spoil_samples(&[0, 2]);
    let encrypt = "encrypt client.chet --secret-key sk --input x.csv --output x.ct";
    for words in ["sample 0 has the value", "sample 2 has the value", "--keep-going answers the other"] {
        client.refuses(encrypt, 1, words);
    }
    exchange(&client, &server, "--public-key pk --keep-going");
    client.refuses(DECRYPT, 1, "2 of 4 samples are refused");
    let said = client.run(&format!("{DECRYPT} --keep-going --request x.ct --report r.json"));
    assert!(said.contains("sample 2 was refused when it was encrypted"), "{said}");
    client.check_refused(4, &[0, 2]);

    client.run(&format!("{encrypt} --keep-going"));
    client.refuses(&format!("{DECRYPT} --request x.ct"), 1, "y.ct: the response answers another request");
    client.spoil_samples(&[1, 3]);
    client.refuses(&format!("{encrypt} --keep-going"), 1, "4 of 4 samples are refused");
}

#[test]
fn a_local_run_keeps_going_too() {
    let server = Folder::server(0.0);
    let client = Folder::client(&server, 3);
    ["program.chet", "program.chet.safetensors"].into_iter().for_each(|name| server.send(name, &client));
    client.spoil_samples(&[1]);
    let run = "program.chet --input x.csv --output y.csv --report r.json";
    client.refuses(run, 1, "sample 1 has the value");
    assert!(client.run(&format!("{run} --keep-going")).contains("sample 1 has the value"));
    client.check_refused(3, &[1]);
}

#[test]
fn the_client_sets_its_own_security_and_rounding() {
    let server = Folder::server(0.0);
    let client = Folder::client(&server, 1);
    let keygen = "keygen client.chet --secret-key new.sk --eval-keys new.ek";
    client.refuses(&format!("{keygen} --min-security 192"), 1, "128-bit security, and 192 bits are required");
    let said = client.run(keygen);
    assert!(said.contains("128-bit security") && said.contains("a step of 4.883e-4"), "{said}");
    exchange(&client, &server, "--secret-key sk");
    client.run(&format!("{DECRYPT} --round-to 0.25"));
    assert!(client.results().iter().all(|value| (value * 4.0).fract() == 0.0));
}

#[test]
fn keys_that_no_disk_holds_are_refused_before_any_is_made() {
    use chet_backend_heaan::{ParametersLiteral, RingKind};
    let literal = ParametersLiteral::from_sizes(RingKind::Real, 17, &[40.0; 30], &[45.0]).unwrap();
    let text = format!(
        "module attributes {{slots = 131072, params = {{log_n = 17, primes = {:?}, special = {:?}}}, keys = {{rotations = {:?}}}}} {{
           func @main(%x: !hisa.ct<level 0, scale 2^30>) {{
             %y = hisa.server %x {{program = \"{:064}\"}} : !hisa.ct<level 0, scale 2^30>
             return %y
           }}
         }}",
        literal.data_primes,
        literal.special_primes,
        (1..131072).collect::<Vec<_>>(),
        0
    );
    let client = Folder::new();
    fs::write(client.path("client.chet"), text).unwrap();
    client.refuses("keygen client.chet --secret-key sk --eval-keys ek", 1, " free");
    assert_eq!(client.names(), ["client.chet"]);
}
