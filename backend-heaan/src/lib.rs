//! The backend-heaan crate.
