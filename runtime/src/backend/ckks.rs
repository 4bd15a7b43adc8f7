//! The `ckks` backend: the instructions under real encryption.

use chet_backend_heaan::{
    BootstrapKey, Bootstrapper, Ciphertext, CiphertextForm, Context, EvaluationKeys, Group, KeyKind, Parameters,
    ParametersLiteral, Plaintext, PublicKey, SecretKey, Term, Weight,
};
use chet_dialects::hisa::{Ct, Keys, Place, Scale};
use chet_ir::{Diagnostic, Result};
use rayon::prelude::*;

use crate::contract::Contract;
use crate::hisa::{
    Bootstrap, Constant, Division, Encoding, Encryption, Fused, Hisa, Integers, Linear, Product, Relin, Sign,
};
use crate::params::{literal, refusal};
use crate::{Options, Progress};

pub(crate) struct Ckks {
    pub context: Context,
    pub bootstrapper: Option<Bootstrapper>,
    lanes: usize,
}

/// A secret key, with the public key if inputs are to be encrypted under that.
pub(crate) struct CkksSecret(SecretKey, Option<PublicKey>);

/// What the server is given.
#[derive(Default)]
pub(crate) struct CkksKeys {
    pub switching: EvaluationKeys,
    pub bootstrap: Vec<BootstrapKey>,
}

/// Each key's kind and level, in the order in which they are stored.
pub(crate) fn key_list(keys: &Keys, lanes: usize) -> Vec<(KeyKind, usize)> {
    let rotations = keys.rotations.iter().map(|step| KeyKind::Rotate((step * lanes) as i64));
    let relin = keys.relin.map(|level| (KeyKind::Relinearize, level));
    relin.into_iter().chain(rotations.zip(keys.levels.iter().copied())).collect()
}

/// The memory that a constant takes once encoded.
pub(crate) fn plaintext_bytes(params: &ParametersLiteral, constant: &Constant) -> Option<u64> {
    let Encoding { place, extended, .. } = constant.encoding;
    Some(params.plaintext_memory_bytes(constant.period, place?.level, extended))
}

/// The memory that a ciphertext takes.
pub(crate) fn ciphertext_bytes(params: &ParametersLiteral, ty: Ct) -> u64 {
    let limbs = (2 + usize::from(ty.quadratic)) * ty.place.map_or(1, |place| place.level + 1);
    ((limbs * size_of::<f64>()) as u64) << params.log_n
}

fn placed(place: Option<Place>) -> Result<Place> {
    place.ok_or_else(|| Diagnostic::new("the ckks backend needs a level and a scale"))
}

impl Ckks {
    pub fn new(contract: &Contract) -> Result<Self> {
        let params = contract.params.as_ref().ok_or_else(|| Diagnostic::new("the ckks backend needs `params`"))?;
        let context = Context::new(Parameters::new(literal(params)).map_err(refusal)?);
        let bootstrapper = contract.bootstrap.clone().map(|plan| Bootstrapper::new(&context, plan));
        Ok(Self { bootstrapper: bootstrapper.transpose().map_err(refusal)?, context, lanes: contract.lanes })
    }

    /// How many keys the bootstrap has, if there is one.
    pub fn bootstrap_key_count(&self) -> usize {
        self.bootstrapper.as_ref().map_or(0, |bootstrapper| bootstrapper.plan().key_sizes().len())
    }

    fn in_place(
        &self,
        mut x: Ciphertext,
        change: impl FnOnce(&Context, &mut Ciphertext) -> chet_backend_heaan::Result<()>,
    ) -> Result<Ciphertext> {
        change(&self.context, &mut x).map(|()| x).map_err(refusal)
    }
}

impl Encryption for Ckks {
    type Ct = Ciphertext;
    type Pt = Plaintext;
    type Prepared = Plaintext;
    type Secret = CkksSecret;
    type Keys = CkksKeys;

    fn generate(&self, keys: &Keys, options: &Options) -> Result<(CkksSecret, CkksKeys)> {
        let (context, list) = (&self.context, key_list(keys, self.lanes));
        let secret = context.generate_secret_key().map_err(refusal)?;
        let public = options.public_key.then(|| context.generate_public_key(&secret, context.params().max_level()));
        let advance = options.progress.start("making keys", (list.len() + self.bootstrap_key_count()) as u64);
        let keys = list.par_iter().map(|&(kind, level)| {
            let key = context.generate_switching_key(&secret, kind, level).map_err(refusal)?;
            advance(1).map(|()| key)
        });
        let switching = keys.collect::<Result<Vec<_>>>()?.into_iter().collect();
        let mut keys = CkksKeys { switching, bootstrap: Vec::new() };
        if let Some(bootstrapper) = &self.bootstrapper {
            for key in bootstrapper.generate_keys(&secret).map_err(refusal)? {
                keys.bootstrap.push(key.map_err(refusal)?);
                advance(1)?;
            }
        }
        Ok((CkksSecret(secret, public.transpose().map_err(refusal)?), keys))
    }

    fn encrypt(&self, secret: Option<&CkksSecret>, plain: &Plaintext, _: u64) -> Result<Ciphertext> {
        let context = &self.context;
        let cipher = match secret {
            Some(CkksSecret(_, Some(public))) => context.encrypt_public(public, plain),
            Some(CkksSecret(secret, None)) => context.encrypt(secret, plain),
            None => {
                let form = CiphertextForm::new(plain.level(), 1, false);
                let zero = context.read_ciphertext(form, plain.scale(), std::io::repeat(0));
                zero.and_then(|zero| context.add_plain(&zero, plain))
            }
        };
        cipher.map_err(refusal)
    }

    fn decrypt(&self, secret: &CkksSecret, x: &Ciphertext) -> Result<Plaintext> {
        self.context.decrypt(&secret.0, x).map_err(refusal)
    }
}

impl Integers for Ckks {
    fn encode(&self, values: &[f64], encoding: Encoding) -> Result<Plaintext> {
        let Place { level, scale } = placed(encoding.place)?;
        let encode = if encoding.extended { Context::encode_extended } else { Context::encode };
        encode(&self.context, values, scale.factor(), level).map_err(refusal)
    }

    fn prepare(&self, constant: &Constant) -> Result<Plaintext> {
        self.context.compact(self.encode(&constant.slots(), constant.encoding)?).map_err(refusal)
    }

    fn plaintext(&self, _: &Constant, prepared: &Plaintext) -> Plaintext {
        prepared.clone()
    }

    fn encode_input(&self, values: &[f64], encoding: Encoding) -> Result<Plaintext> {
        let Place { level, scale } = placed(encoding.place)?;
        self.context.encode_secret(values, scale.factor(), level).map_err(refusal)
    }

    fn decode(&self, plain: &Plaintext) -> Result<Vec<f64>> {
        let slots = self.context.decode(plain).map_err(refusal)?;
        Ok(slots.repeat(self.context.slots() / slots.len()))
    }

    fn rotate(&self, keys: &CkksKeys, x: Ciphertext, left: usize) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.rotate_assign(x, left as i64, &keys.switching))
    }

    fn add(&self, x: Ciphertext, sign: Sign, y: &Ciphertext) -> Result<Ciphertext> {
        let add = if sign == Sign::Plus { Context::add_assign } else { Context::sub_assign };
        self.in_place(x, |context, x| add(context, x, y))
    }

    fn add_plain(&self, x: Ciphertext, sign: Sign, y: &Plaintext) -> Result<Ciphertext> {
        let add = if sign == Sign::Plus { Context::add_plain_assign } else { Context::sub_plain_assign };
        self.in_place(x, |context, x| add(context, x, y))
    }

    fn add_scalar(&self, x: Ciphertext, value: f64) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.add_scalar_assign(x, value))
    }

    fn mul(&self, keys: &CkksKeys, x: Ciphertext, y: &Ciphertext) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.mul_assign(x, y, &keys.switching))
    }

    fn mul_plain(&self, x: Ciphertext, y: &Plaintext) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.mul_plain_assign(x, y))
    }

    fn mul_scalar(&self, x: Ciphertext, value: f64, scale: Scale) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.mul_scalar_assign(x, value, scale.factor()))
    }
}

impl Division for Ckks {
    fn divide(&self, _: &CkksKeys, x: Ciphertext, levels: usize) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.rescale_assign(x, levels))
    }
}

impl Relin for Ckks {
    fn mul_no_relin(&self, x: Ciphertext, y: &Ciphertext) -> Result<Ciphertext> {
        self.context.mul_no_relin(&x, y).map_err(refusal)
    }

    fn relinearize(&self, keys: &CkksKeys, x: Ciphertext) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.relinearize_assign(x, &keys.switching))
    }
}

impl Bootstrap for Ckks {
    fn bootstrap(&self, keys: &CkksKeys, x: Ciphertext, period: usize, to: Option<Place>) -> Result<Ciphertext> {
        let missing = || Diagnostic::new("the ckks backend needs `bootstrap` in `params`");
        let (bootstrapper, to) = (self.bootstrapper.as_ref().ok_or_else(missing)?, placed(to)?);
        bootstrapper.bootstrap(&x, period, to.level, to.scale.factor(), &keys.bootstrap).map_err(refusal)
    }

    fn bootstrap_bytes(&self) -> u64 {
        self.bootstrapper.as_ref().map_or(0, |bootstrapper| bootstrapper.plan().working_bytes())
    }

    fn prepare_bootstrap(&self, limit: &dyn Fn() -> u64, progress: &Progress) -> Result<u64> {
        let Some(bootstrapper) = &self.bootstrapper else { return Ok(0) };
        let (plan, limit) = (bootstrapper.plan(), limit());
        let advance = progress.start("encoding the bootstrap", plan.literal().periods.len() as u64);
        let mut used = 0;
        for &period in plan.literal().periods.iter().rev() {
            if used + plan.period_bytes(period) <= limit {
                bootstrapper.prepare(period).map_err(refusal)?;
                used += plan.period_bytes(period);
            }
            advance(1)?;
        }
        Ok(used)
    }
}

fn term<'a>(product: &Product<'a, Plaintext>) -> Result<Term<'a>> {
    let (weights, scale) = (product.weights, placed(product.weights.encoding.place)?.scale.factor());
    let weight = match (weights.scalar(), product.encoded) {
        (Some(value), _) => Weight::Scalar { value, scale },
        (None, Some(plain)) => Weight::Encoded(plain),
        (None, None) => Weight::OnDemand { values: Box::new(|| weights.slots()), scale },
    };
    Ok(Term { input: product.input, baby: product.baby as i64, weight })
}

impl Fused for Ckks {
    fn drop_level(&self, x: Ciphertext, to: usize) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.drop_to_level_assign(x, to))
    }

    fn relinearize_divide(&self, keys: &CkksKeys, x: Ciphertext, levels: usize) -> Result<Ciphertext> {
        self.in_place(x, |context, x| context.relinearize_rescale_assign(x, levels, &keys.switching))
    }

    fn rotate_many(&self, keys: &CkksKeys, x: &Ciphertext, left: &[usize]) -> Result<Vec<Ciphertext>> {
        let steps: Vec<i64> = left.iter().map(|&step| step as i64).collect();
        self.context.rotate_many(x, &steps, &keys.switching).map_err(refusal)
    }

    fn rotate_and_add(&self, keys: &CkksKeys, x: Ciphertext, left: &[usize], levels: usize) -> Result<Ciphertext> {
        let steps: Vec<i64> = left.iter().map(|&step| step as i64).collect();
        self.context.rotate_and_add(&x, &steps, levels, &keys.switching).map_err(refusal)
    }

    fn weighted_sum(&self, terms: &[Ciphertext], weights: &[f64], scale: Scale) -> Result<Ciphertext> {
        let terms: Vec<_> = terms.iter().zip(weights).map(|(x, &w)| (x, w, scale.factor() / x.scale())).collect();
        self.context.sum_of_scalar_products(&terms).map_err(refusal)
    }

    fn linear(&self, keys: &CkksKeys, inputs: &[Ciphertext], map: &Linear<Plaintext>) -> Result<Vec<Ciphertext>> {
        let mut outputs: Vec<Vec<Group>> = (0..map.outputs).map(|_| Vec::new()).collect();
        for group in map.products.chunk_by(|a, b| (a.output, a.giant) == (b.output, b.giant)) {
            let terms = group.iter().map(term).collect::<Result<_>>()?;
            outputs[group[0].output].push(Group { giant: group[0].giant as i64, terms });
        }
        for groups in outputs.iter_mut().filter(|groups| groups.is_empty()) {
            let weight = Weight::Scalar { value: 0.0, scale: map.scale.factor() / inputs[0].scale() };
            groups.push(Group { giant: 0, terms: vec![Term { input: 0, baby: 0, weight }] });
        }
        let linear = if map.horner { Context::linear_by_horner } else { Context::linear };
        linear(&self.context, &inputs.iter().collect::<Vec<_>>(), &outputs, map.rescale, &keys.switching)
            .map_err(refusal)
    }
}

impl Hisa for Ckks {
    fn work(&self) -> [u64; 2] {
        let work = self.context.work();
        [work.ntts, work.streamed_bytes]
    }

    fn encoded_bytes(&self, constant: &Constant) -> Option<u64> {
        plaintext_bytes(self.context.params(), constant)
    }

    fn ciphertext_bytes(&self, ty: Ct) -> u64 {
        ciphertext_bytes(self.context.params(), ty)
    }

    fn settle(&self, x: &mut Ciphertext, ty: Ct) -> Result<()> {
        x.set_scale(placed(ty.place)?.scale.factor()).map_err(refusal)
    }
}
