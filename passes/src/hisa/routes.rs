//! Composes rotations from those that have keys.

use std::collections::{BTreeMap, VecDeque};

use chet_dialects::hisa::KeyTable;

/// A rotation of more steps than this would be too slow and too noisy to be of use.
const MAX_ROUTE: usize = 48;

/// The shortest ways to each rotation with the keys of one tier, level by level.
pub(super) struct Routes {
    /// For each left rotation that has a key, the highest level at which it works.
    keys: BTreeMap<usize, usize>,
    slots: usize,
    /// By the set of usable keys, which its size identifies: the last step of the way to each rotation, or zero.
    last_steps: BTreeMap<usize, Vec<u32>>,
}

impl Routes {
    pub fn new(table: &KeyTable, tier: usize, slots: usize) -> Self {
        let own = table.iter().filter(|&(own, ..)| own == tier);
        let keys = own.filter_map(|(_, key, level)| Some((key.step()?, level))).collect();
        Self { keys, slots, last_steps: BTreeMap::new() }
    }

    /// The steps of the route to `step`, if it arrives in few enough to be of use.
    pub fn length(&mut self, step: usize, level: usize) -> Option<usize> {
        let route = self.route(step, level);
        (route.len() <= MAX_ROUTE && route.iter().sum::<usize>() % self.slots == step).then_some(route.len())
    }

    pub fn has_key(&self, step: usize, level: usize) -> bool {
        step == 0 || self.keys.get(&step).is_some_and(|&highest| highest >= level)
    }

    /// The fewest steps with keys that add up to `step`. The keys at this level must be able to reach it.
    pub fn route(&mut self, mut step: usize, level: usize) -> Vec<usize> {
        if self.has_key(step, level) {
            return (step != 0).then_some(step).into_iter().collect();
        }
        let (usable, slots): (Vec<usize>, _) =
            (self.keys.keys().copied().filter(|&key| self.has_key(key, level)).collect(), self.slots);
        let last = self.last_steps.entry(usable.len()).or_insert_with(|| {
            let (mut last, mut queue) = (vec![0; slots], VecDeque::from([0]));
            while let Some(from) = queue.pop_front() {
                for &key in &usable {
                    let to = (from + key) % slots;
                    if to != 0 && last[to] == 0 {
                        last[to] = key as u32;
                        queue.push_back(to);
                    }
                }
            }
            last
        });
        let mut route = Vec::new();
        while last[step] != 0 {
            route.push(last[step] as usize);
            step = (step + slots - last[step] as usize) % slots;
        }
        route.reverse();
        route
    }
}
