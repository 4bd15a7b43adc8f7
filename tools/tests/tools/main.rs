//! The tests of the library and of both tools. They are one binary, as each binary takes long to link.

mod deploy;
mod hard_rows;
mod library;
mod networks;
mod plans;
mod reference;
mod release_1;
mod release_2;
mod retraining;
