//! The `chet` crate.

use std::fmt::{Debug, Display};

use chet::{
    Backend, Client, CompileOptions, Error, EvalKeys, Inputs, Program, PublicKey, Result, RunOptions, Sample,
    SecretKey, Server, Session, Summary, TensorInfo,
};

use super::{assert_near, has};

fn compiled() -> Result<Program> {
    let model = Program::parse("func @main(%x: tensor<2, secret>) { %y = tensor.mul %x, %x return %y }")?;
    let samples: Vec<Sample> = vec![vec![vec![1.0, -2.0]]];
    let options = CompileOptions::new().calibrate(samples).input_range(-2.0, 2.0).max_error(0.01);
    model.compile(&options.security(128u32).batch(1usize).set("rotation-keys", "exact"))
}

#[test]
fn the_types_keep_their_traits() {
    has!(Program, Session, Client, Server, SecretKey, PublicKey, EvalKeys, Error: Send + Sync + Debug + 'static);
    has!(CompileOptions, RunOptions, Backend: Clone + Debug + Default + Send + Sync);
    has!(Program, Summary, Error: Clone + Display);
    has!(Inputs, TensorInfo: Clone + Debug);
    has!(Backend: Copy + Eq);
    has!(TensorInfo: Eq);
    has!(Summary: PartialEq);
    has!(Error: std::error::Error);
    let error: Error = Program::from_onnx(b"not a model").unwrap_err();
    assert!(error.to_string().starts_with(error.message()));
}

#[test]
fn a_program_goes_through_files_and_sessions() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = |name| folder.path().join(name);
    compiled()?.save(path("p.chet"))?;
    let program = Program::load(path("p.chet"))?;
    let _: &[String] = program.notices();
    let [TensorInfo { name, shape, .. }] = &program.inputs()[..] else { panic!("one input") };
    assert_eq!((name.as_str(), shape), ("input0", &program.outputs()[0].shape));

    let summary = program.summary().expect("it is compiled");
    let _: (u32, f64, u32, &String) = (summary.log_n, summary.log_qp, summary.security, &summary.layout);
    let _: [usize; 4] = [summary.levels, summary.slots, summary.batch, summary.rotation_keys];
    let _: [Option<u64>; 3] = [summary.key_bytes, summary.request_bytes, summary.response_bytes];

    std::fs::write(path("x.csv"), "0.5,-1.5\n")?;
    let Inputs { samples, notices, .. } = program.read_inputs(path("x.csv"))?;
    assert_eq!(notices, Vec::<String>::new());
    for backend in [Backend::Ckks, Backend::Noise, Backend::Plain] {
        let session = Session::new(&program, &RunOptions::new().backend(backend).memory_limit(1u64 << 20))?;
        let outputs: Vec<Sample> = session.run(&samples)?;
        assert_near(&outputs[0][0], &[0.25, 2.25]);
        program.write_outputs(path("y.npy"), &outputs)?;
    }
    Ok(())
}

#[test]
fn a_client_and_a_server_exchange_bytes() -> Result<()> {
    let program = compiled()?;
    let (client, server) = (Client::new(&program.client()?)?, Server::new(&program, &RunOptions::new())?);
    let [mut stored, mut public, mut keys, mut own, mut others] = [(); 5].map(|()| Vec::new());
    client.write_secret_key(&client.generate_secret_key()?, &mut stored)?;
    let secret: SecretKey = client.read_secret_key(&stored[..])?;
    client.write_public_key(&secret, &mut public)?;
    client.write_eval_keys(&secret, &mut keys)?;
    let samples = [vec![vec![0.5, -1.5]]];
    let () = client.encrypt(&secret, &samples, &mut own)?;
    let () = client.encrypt_public(&client.read_public_key(&public[..])?, &samples, &mut others)?;
    let keys: EvalKeys = server.read_eval_keys(&keys[..])?;
    for request in [own, others] {
        let mut response = Vec::new();
        let () = server.evaluate(&keys, &request[..], &mut response)?;
        assert_near(&client.decrypt(&secret, &response[..])?[0][0], &[0.25, 2.25]);
    }
    Ok(())
}
