//! The tests of the library and of both tools. They are one binary, as each binary takes long to link.

mod deploy;
mod library;
mod reference;
mod release_1;
mod retraining;
