//! Callers written against release 1, which use each of its documented items. They build and pass there, and must go on
//! doing so unchanged: if one stops, mend the library.

mod backend;
mod library;

/// Compiles only for a type that has these traits.
macro_rules! has {
    ($($ty:ty),+: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$ty>();)+
    }};
}
pub(crate) use has;

#[track_caller]
pub(crate) fn assert_near(got: &[f64], wanted: &[f64]) {
    assert!(got.len() >= wanted.len(), "{got:?}");
    assert!(got.iter().zip(wanted).all(|(got, wanted)| (got - wanted).abs() <= 0.01), "{:?}", &got[..wanted.len()]);
}
