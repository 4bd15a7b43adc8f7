//! Checks `cse` against value numbering by text.

use std::collections::HashMap;
use std::fmt::Write;

use chet_dialects::Module;
use chet_ir::Source;
use chet_passes::Context;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::run;

#[test]
fn ops_are_merged_when_they_are_equal_and_only_then() {
    for seed in 0..40 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut text = String::from("module attributes {slots = 8} {\nfunc @main(%0: !hisa.ct) {\n");
        let (mut classes, mut class_of) = (HashMap::new(), vec![0]);
        for at in 1..=400 {
            // A few values get most of the users, which takes those past the short lists and into the tables.
            let reach = if random.random_bool(0.7) { at.min(3) } else { at };
            let [a, b, number] = [reach, reach, 12].map(|limit| random.random_range(0..limit));
            let (x, y) = (class_of[a], class_of[b]);
            let (op, meaning) = match random.random_range(0..4) {
                0 => (format!("add %{a}, %{b}"), format!("{} + {}", usize::min(x, y), usize::max(x, y))),
                1 => (format!("sub %{a}, %{b}"), format!("{x} - {y}")),
                2 => (format!("rot_left %{a} {{by = {number}}}"), format!("{x} << {number}")),
                _ => (format!("add_scalar %{a} {{value = {number}}}"), format!("{x} plus {number}")),
            };
            writeln!(text, "%{at} = hisa.{op}").unwrap();
            let next = classes.len() + 1;
            class_of.push(*classes.entry(meaning).or_insert(next));
        }
        let all: Vec<_> = (0..=400).map(|at| format!("%{at}")).collect();
        write!(text, "return {}\n}}\n}}", all.join(", ")).unwrap();
        let module = Module::parse(Source::decode("test", text.into()).unwrap(), None).unwrap();
        let merged = run(&module, &["cse"], &Context::default()).unwrap();
        let definitions = merged.definitions();
        let found = merged.results.iter().map(|(value, _)| definitions[value.index()].map_or(0, |at| at as usize + 1));
        assert_eq!(found.collect::<Vec<_>>(), class_of, "seed {seed}");
        assert_eq!(merged.ops.len(), classes.len());
    }
}
