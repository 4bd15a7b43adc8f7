//! The operations that need no key.

use super::{Ciphertext, Context, Plaintext, check_same_scale, check_scale, whole};
use crate::ring::buffer::Buffer;
use crate::ring::kernels::{self, Op};
use crate::ring::parallel;
use crate::ring::poly::{Limb, Poly};
use crate::rlwe::check_reaches;
use crate::{Error, Result};

/// Declares the form of each operation that leaves its operand alone. The clone shares limbs, so nothing is copied.
macro_rules! by_value {
    ($($name:ident = $assign:ident($($arg:ident: $ty:ty),*);)*) => {$(
        #[doc = concat!("[`Self::", stringify!($assign), "`] into a new ciphertext.")]
        pub fn $name(&self, a: &Ciphertext, $($arg: $ty),*) -> Result<Ciphertext> {
            let mut a = a.clone();
            self.$assign(&mut a, $($arg),*).map(|()| a)
        }
    )*};
}
pub(super) use by_value;

impl Context {
    by_value! {
        add = add_assign(b: &Ciphertext);
        sub = sub_assign(b: &Ciphertext);
        neg = neg_assign();
        add_plain = add_plain_assign(b: &Plaintext);
        sub_plain = sub_plain_assign(b: &Plaintext);
        mul_plain = mul_plain_assign(b: &Plaintext);
        add_scalar = add_scalar_assign(value: f64);
        sub_scalar = sub_scalar_assign(value: f64);
        mul_scalar = mul_scalar_assign(value: f64, scale: f64);
        rescale = rescale_assign(primes: usize);
        drop_to_level = drop_to_level_assign(level: usize);
    }

    /// Adds a ciphertext of the same level and scale, and of any degree.
    pub fn add_assign(&self, a: &mut Ciphertext, b: &Ciphertext) -> Result<()> {
        self.add_or_sub(Op::Add, a, b)
    }

    /// Subtracts a ciphertext of the same level and scale, and of any degree.
    pub fn sub_assign(&self, a: &mut Ciphertext, b: &Ciphertext) -> Result<()> {
        self.add_or_sub(Op::Sub, a, b)
    }

    fn add_or_sub(&self, op: Op, a: &mut Ciphertext, b: &Ciphertext) -> Result<()> {
        self.check_pair(a, b)?;
        check_same_scale(a.scale, b.scale)?;
        let (ring, parts) = (&self.scheme().ring, a.parts_mut());
        ring.apply(op, parts.iter_mut().zip(&b.parts));
        if parts.len() < b.parts.len() {
            parts.push(b.parts[2].clone());
            if matches!(op, Op::Sub) {
                ring.apply_scalar(Op::Neg, &mut parts[2..], 0.0);
            }
        }
        Ok(())
    }

    /// Negates every slot.
    pub fn neg_assign(&self, a: &mut Ciphertext) -> Result<()> {
        self.mul_scalar_assign(a, -1.0, 1.0)
    }

    /// Adds a plaintext of the same scale, and of the same level or higher.
    pub fn add_plain_assign(&self, a: &mut Ciphertext, b: &Plaintext) -> Result<()> {
        self.add_or_sub_plain(Op::Add, a, b)
    }

    /// Subtracts a plaintext of the same scale, and of the same level or higher.
    pub fn sub_plain_assign(&self, a: &mut Ciphertext, b: &Plaintext) -> Result<()> {
        self.add_or_sub_plain(Op::Sub, a, b)
    }

    fn add_or_sub_plain(&self, op: Op, a: &mut Ciphertext, b: &Plaintext) -> Result<()> {
        self.check(a)?;
        self.check_plain(b, a.level())?;
        check_same_scale(a.scale, b.scale)?;
        self.apply_plain(op, &mut a.parts_mut()[..1], b);
        Ok(())
    }

    /// Multiplies by a plaintext of the same level or higher. The scales multiply.
    pub fn mul_plain_assign(&self, a: &mut Ciphertext, b: &Plaintext) -> Result<()> {
        self.check(a)?;
        self.check_plain(b, a.level())?;
        a.scale = check_scale(a.scale * b.scale)?;
        self.scheme().count_streamed(b.poly.bytes(a.level() + 1));
        self.apply_plain(Op::Mul, a.parts_mut(), b);
        Ok(())
    }

    /// `part = part op plain` for each part, a prime at a time.
    fn apply_plain(&self, op: Op, parts: &mut [Poly], plain: &Plaintext) {
        let ring = &self.scheme().ring;
        let mut columns: Vec<_> = parts.iter_mut().map(|part| part.limbs.iter_mut()).collect();
        let rows = std::iter::from_fn(|| columns.iter_mut().map(Iterator::next).collect::<Option<Vec<_>>>());
        parallel::map(rows, |limbs| {
            let operand = plain.poly.limb(ring, limbs[0].prime);
            limbs.into_iter().for_each(|limb| ring.apply_limb(op, limb, &operand));
        });
    }

    /// Adds `value` to every slot.
    pub fn add_scalar_assign(&self, a: &mut Ciphertext, value: f64) -> Result<()> {
        self.check(a)?;
        let whole = whole(value, a.scale)?;
        self.scheme().ring.apply_scalar(Op::Add, &mut a.parts_mut()[..1], whole);
        Ok(())
    }

    /// Subtracts `value` from every slot.
    pub fn sub_scalar_assign(&self, a: &mut Ciphertext, value: f64) -> Result<()> {
        self.add_scalar_assign(a, -value)
    }

    /// Multiplies by the integer `round(value * scale)`, and multiplies the ciphertext's scale by `scale`.
    pub fn mul_scalar_assign(&self, a: &mut Ciphertext, value: f64, scale: f64) -> Result<()> {
        self.check(a)?;
        let whole = whole(value, scale)?;
        a.scale = check_scale(a.scale * scale)?;
        let parts = a.parts_mut();
        if whole != 1.0 {
            self.scheme().ring.apply_scalar(if whole == -1.0 { Op::Neg } else { Op::Mul }, parts, whole);
        }
        Ok(())
    }

    /// The sum of [`Self::mul_scalar`] over `(ciphertext, value, scale)`, reduced once in eight terms.
    /// The ciphertexts share a level, and the products a scale. Degrees may differ.
    pub fn sum_of_scalar_products(&self, terms: &[(&Ciphertext, f64, f64)]) -> Result<Ciphertext> {
        let Some(&(first, _, first_scale)) = terms.first() else {
            return Err(Error::InvalidArgument("a sum of products needs at least one term".into()));
        };
        let (ring, sum_scale) = (&self.scheme().ring, check_scale(first.scale * first_scale)?);
        let wholes = terms.iter().map(|&(cipher, value, scale)| {
            self.check_pair(first, cipher)?;
            check_same_scale(sum_scale, cipher.scale * scale)?;
            Ok((cipher, whole(value, scale)?))
        });
        let wholes = wholes.collect::<Result<Vec<_>>>()?;
        let degree = terms.iter().fold(1, |degree, term| term.0.degree().max(degree));
        let parts = parallel::map(0..=degree, |part| {
            let limbs = parallel::map(0..=first.level(), |prime| {
                let (m, mut sum) = (ring.modulus(prime), Buffer::new(ring.n));
                let present = wholes.iter().filter(|(cipher, _)| part <= cipher.degree());
                let terms = present.map(|(cipher, whole)| (&**cipher.parts[part].limb(prime), m.residue(*whole)));
                sum.fill(0.0);
                kernels::combine(ring.isa, m, None, &terms.collect::<Vec<_>>(), true, &mut sum);
                Limb::new(prime, sum)
            });
            Poly { limbs }
        });
        Ok(self.ciphertext(parts, sum_scale))
    }

    /// Multiplies two ciphertexts of degree 1 at one level into one of degree 2. The scales multiply.
    /// It is a little faster when both are the same.
    pub fn mul_no_relin(&self, a: &Ciphertext, b: &Ciphertext) -> Result<Ciphertext> {
        self.check_pair(a, b)?;
        [a, b].into_iter().try_for_each(|cipher| self.check_degree_one("multiplication", cipher))?;
        let (ring, scale) = (&self.scheme().ring, check_scale(a.scale * b.scale)?);
        let limbs = parallel::map(0..=a.level(), |prime| {
            let [a, b] = [a, b].map(|cipher| [0, 1].map(|part| &**cipher.parts[part].limb(prime)));
            let square = std::ptr::eq(a[0], b[0]) && std::ptr::eq(a[1], b[1]);
            let mut out = [(); 3].map(|()| Buffer::new(ring.n));
            kernels::tensor(ring.isa, ring.modulus(prime), a, (!square).then_some(b), out.each_mut().map(|x| &mut **x));
            out.map(|values| Limb::new(prime, values))
        });
        Ok(self.ciphertext(Poly::unzip(limbs), scale))
    }

    /// Divides the integers and the scale by the top `primes` primes, with one rounding, at any degree.
    pub fn rescale_assign(&self, a: &mut Ciphertext, primes: usize) -> Result<()> {
        self.check(a)?;
        let (level, scale) = self.rescaled(a.level(), a.scale, primes)?;
        self.scheme().divide_all(a.parts_mut(), level);
        a.scale = scale;
        Ok(())
    }

    /// Forgets the primes above `level`. The scale and the error stay as they are.
    pub fn drop_to_level_assign(&self, a: &mut Ciphertext, level: usize) -> Result<()> {
        self.check(a)?;
        check_reaches("ciphertext", a.level(), level)?;
        a.parts.iter_mut().for_each(|part| part.limbs.truncate(level + 1));
        Ok(())
    }
}
