//! The interpreter: a program is loaded once, and then evaluated any number of times, from any number of threads.

mod action;
mod constants;
mod execute;
mod extent;
mod fuse;
pub(crate) mod memory;
mod order;
mod program;
mod schedule;
mod steps;
mod timings;

pub(crate) use program::{Call, Held, Program, measure};
pub use timings::{Timing, Timings};
