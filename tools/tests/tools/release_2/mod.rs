//! Callers written against release 2, which use each documented item that it added. They build and pass there, and must
//! go on doing so unchanged: if one stops, mend the library. `python/tests/test_release_2.py` has those in Python.

mod backend;
mod library;

use super::release_1::{assert_near, has};
