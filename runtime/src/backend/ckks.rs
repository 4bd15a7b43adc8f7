//! The `ckks` backend: the instructions under real encryption.

use chet_backend_heaan::{
    BootstrapKey, Bootstrapper, Ciphertext, CiphertextForm, Context, EvaluationKeys, Group, ParametersLiteral,
    Plaintext, PublicKey, SecretKey, Term, Weight,
};
use chet_dialects::hisa::{Ct, Place, Scale};
use chet_ir::{Diagnostic, Result};
use rayon::prelude::*;

use super::tiers::Tiers;
use crate::contract::Contract;
use crate::hisa::{
    Bootstrap, Constant, Division, Encoding, Encryption, Fused, Hisa, Integers, Linear, Product, Relin, Sign,
};
use crate::params::refusal;
use crate::{Options, Progress};

pub(crate) struct Ckks {
    pub tiers: Tiers,
    pub bootstrapper: Option<Bootstrapper>,
}

/// A secret key, with the public key if inputs are to be encrypted under that.
pub(crate) struct CkksSecret(SecretKey, Option<PublicKey>);

/// What the server is given.
pub(crate) struct CkksKeys {
    /// By tier.
    pub switching: Vec<EvaluationKeys>,
    pub bootstrap: Vec<BootstrapKey>,
}

/// The memory that a constant takes once encoded, under the parameters of its tier.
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
        let tiers = Tiers::new(contract, params)?;
        let bootstrapper = contract.bootstrap.clone().map(|plan| Bootstrapper::new(tiers.context(0), plan));
        Ok(Self { bootstrapper: bootstrapper.transpose().map_err(refusal)?, tiers })
    }

    /// That of tier 0, to which every ciphertext belongs between instructions.
    pub fn context(&self) -> &Context {
        self.tiers.context(0)
    }

    /// A set of keys that is still to be filled.
    pub fn no_keys(&self) -> CkksKeys {
        CkksKeys { switching: vec![EvaluationKeys::new(); self.tiers.count()], bootstrap: Vec::new() }
    }

    /// How many evaluation keys there are, with the bootstrap's.
    pub fn key_count(&self) -> usize {
        self.tiers.listed.len() + self.bootstrap_key_count()
    }

    /// How many keys the bootstrap has, if there is one.
    pub fn bootstrap_key_count(&self) -> usize {
        self.bootstrapper.as_ref().map_or(0, |bootstrapper| bootstrapper.plan().key_sizes().len())
    }
}

impl Encryption for Ckks {
    type Ct = Ciphertext;
    type Pt = Plaintext;
    type Prepared = Plaintext;
    type Secret = CkksSecret;
    type Keys = CkksKeys;

    fn generate(&self, options: &Options) -> Result<(CkksSecret, CkksKeys)> {
        let context = self.context();
        let secret = context.generate_secret_key().map_err(refusal)?;
        let public = options.public_key.then(|| context.generate_public_key(&secret, context.params().max_level()));
        let advance = options.progress.start("making keys", self.key_count() as u64);
        let made = {
            let make = self.tiers.key_maker(&secret)?;
            let made = self.tiers.listed.par_iter().map(|listed| advance(1).and_then(|()| make(listed)));
            made.collect::<Result<Vec<_>>>()?
        };
        let mut keys = self.no_keys();
        self.tiers.listed.iter().zip(made).for_each(|(listed, key)| keys.switching[listed.tier].insert(key));
        if let Some(bootstrapper) = &self.bootstrapper {
            for key in bootstrapper.generate_keys(&secret).map_err(refusal)? {
                keys.bootstrap.push(key.map_err(refusal)?);
                advance(1)?;
            }
        }
        Ok((CkksSecret(secret, public.transpose().map_err(refusal)?), keys))
    }

    fn encrypt(&self, secret: Option<&CkksSecret>, plain: &Plaintext, _: u64) -> Result<Ciphertext> {
        let context = self.context();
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
        self.context().decrypt(&secret.0, x).map_err(refusal)
    }
}

impl Integers for Ckks {
    fn encode(&self, values: &[f64], encoding: Encoding) -> Result<Plaintext> {
        let Place { level, scale } = placed(encoding.place)?;
        let encode = if encoding.extended { Context::encode_extended } else { Context::encode };
        encode(self.tiers.context(encoding.tier), values, scale.factor(), level).map_err(refusal)
    }

    fn prepare(&self, constant: &Constant) -> Result<Plaintext> {
        let context = self.tiers.context(constant.encoding.tier);
        context.compact(self.encode(&constant.slots(), constant.encoding)?).map_err(refusal)
    }

    fn plaintext(&self, _: &Constant, prepared: &Plaintext) -> Plaintext {
        prepared.clone()
    }

    fn encode_input(&self, values: &[f64], encoding: Encoding) -> Result<Plaintext> {
        let Place { level, scale } = placed(encoding.place)?;
        self.context().encode_secret(values, scale.factor(), level).map_err(refusal)
    }

    fn decode(&self, plain: &Plaintext) -> Result<Vec<f64>> {
        let slots = self.context().decode(plain).map_err(refusal)?;
        Ok(slots.repeat(self.context().slots() / slots.len()))
    }

    fn rotate(&self, keys: &CkksKeys, x: Ciphertext, left: usize) -> Result<Ciphertext> {
        let tier = self.tiers.of_rotations(&x, &[left]);
        self.tiers.within(tier, x, |context, x| context.rotate_assign(x, left as i64, &keys.switching[tier]))
    }

    fn add(&self, x: Ciphertext, sign: Sign, y: &Ciphertext) -> Result<Ciphertext> {
        let add = if sign == Sign::Plus { Context::add_assign } else { Context::sub_assign };
        self.tiers.within(0, x, |context, x| add(context, x, y))
    }

    fn add_plain(&self, x: Ciphertext, sign: Sign, y: &Plaintext) -> Result<Ciphertext> {
        let add = if sign == Sign::Plus { Context::add_plain_assign } else { Context::sub_plain_assign };
        self.tiers.within(0, x, |context, x| add(context, x, y))
    }

    fn add_scalar(&self, x: Ciphertext, value: f64) -> Result<Ciphertext> {
        self.tiers.within(0, x, |context, x| context.add_scalar_assign(x, value))
    }

    fn mul(&self, keys: &CkksKeys, x: Ciphertext, y: &Ciphertext) -> Result<Ciphertext> {
        self.relinearize(keys, self.mul_no_relin(x, y)?)
    }

    fn mul_plain(&self, x: Ciphertext, y: &Plaintext) -> Result<Ciphertext> {
        self.tiers.within(0, x, |context, x| context.mul_plain_assign(x, y))
    }

    fn mul_scalar(&self, x: Ciphertext, value: f64, scale: Scale) -> Result<Ciphertext> {
        self.tiers.within(0, x, |context, x| context.mul_scalar_assign(x, value, scale.factor()))
    }
}

impl Division for Ckks {
    fn divide(&self, _: &CkksKeys, x: Ciphertext, levels: usize) -> Result<Ciphertext> {
        self.tiers.within(0, x, |context, x| context.rescale_assign(x, levels))
    }
}

impl Relin for Ckks {
    fn mul_no_relin(&self, x: Ciphertext, y: &Ciphertext) -> Result<Ciphertext> {
        self.context().mul_no_relin(&x, y).map_err(refusal)
    }

    fn relinearize(&self, keys: &CkksKeys, x: Ciphertext) -> Result<Ciphertext> {
        self.relinearize_divide(keys, x, 0)
    }
}

impl Bootstrap for Ckks {
    fn bootstrap(&self, keys: &CkksKeys, x: Ciphertext, period: usize, to: Option<Place>) -> Result<Ciphertext> {
        let missing = || Diagnostic::new("the ckks backend needs `bootstrap` in `params`");
        let (bootstrapper, to) = (self.bootstrapper.as_ref().ok_or_else(missing)?, placed(to)?);
        bootstrapper.bootstrap(&x, period, to.level, to.scale.factor(), &keys.bootstrap).map_err(refusal)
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
        self.tiers.within(0, x, |context, x| context.drop_to_level_assign(x, to))
    }

    fn relinearize_divide(&self, keys: &CkksKeys, x: Ciphertext, levels: usize) -> Result<Ciphertext> {
        let tier = self.tiers.of_product(&x);
        self.tiers.within(tier, x, |context, x| context.relinearize_rescale_assign(x, levels, &keys.switching[tier]))
    }

    fn rotate_many(&self, keys: &CkksKeys, x: &Ciphertext, left: &[usize]) -> Result<Vec<Ciphertext>> {
        let steps: Vec<i64> = left.iter().map(|&step| step as i64).collect();
        let tier = self.tiers.of_rotations(x, left);
        let x = self.tiers.enter(tier, x.clone())?;
        self.tiers.leave(tier, self.tiers.context(tier).rotate_many(&x, &steps, &keys.switching[tier]))
    }

    fn rotate_and_add(&self, keys: &CkksKeys, mut x: Ciphertext, left: &[usize], levels: usize) -> Result<Ciphertext> {
        // Each step is an instruction of its own, so its key may be in another tier than the next one's.
        let steps: Vec<_> = left.iter().map(|&step| (self.tiers.of_rotations(&x, &[step]), step as i64)).collect();
        let mut runs = steps.chunk_by(|a, b| a.0 == b.0).peekable();
        while let Some(run) = runs.next() {
            let (tier, steps) = (run[0].0, Vec::from_iter(run.iter().map(|&(_, step)| step)));
            let levels = if runs.peek().is_none() { levels } else { 0 };
            x = self.tiers.within(tier, x, |context, x| {
                context.rotate_and_add(x, &steps, levels, &keys.switching[tier]).map(|sum| *x = sum)
            })?;
        }
        Ok(x)
    }

    fn weighted_sum(&self, terms: &[Ciphertext], weights: &[f64], scale: Scale) -> Result<Ciphertext> {
        let terms: Vec<_> = terms.iter().zip(weights).map(|(x, &w)| (x, w, scale.factor() / x.scale())).collect();
        self.context().sum_of_scalar_products(&terms).map_err(refusal)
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
        let (context, keys) = (self.tiers.context(map.tier), &keys.switching[map.tier]);
        let inputs = inputs.iter().map(|x| self.tiers.enter(map.tier, x.clone())).collect::<Result<Vec<_>>>()?;
        self.tiers.leave(map.tier, linear(context, &Vec::from_iter(&inputs), &outputs, map.rescale, keys))
    }
}

impl Hisa for Ckks {
    const ENCRYPTS: bool = true;

    fn work(&self) -> [u64; 2] {
        let work = self.context().work();
        [work.ntts, work.streamed_bytes]
    }

    fn encoded_bytes(&self, constant: &Constant) -> Option<u64> {
        plaintext_bytes(self.tiers.context(constant.encoding.tier).params(), constant)
    }

    fn ciphertext_bytes(&self, ty: Ct) -> u64 {
        ciphertext_bytes(self.context().params(), ty)
    }

    fn settle(&self, x: &mut Ciphertext, ty: Ct) -> Result<()> {
        x.set_scale(placed(ty.place)?.scale.factor()).map_err(refusal)
    }
}
