//! Work shared over the current rayon pool, and done inline when it has one thread.

use rayon::prelude::*;

pub(crate) fn threads() -> usize {
    rayon::current_num_threads()
}

/// `f` of each item, in order.
pub(crate) fn map<T: Send, U: Send>(items: impl IntoIterator<Item = T>, f: impl Fn(T) -> U + Sync) -> Vec<U> {
    let mut slots: Vec<(Option<T>, Option<U>)> = items.into_iter().map(|item| (Some(item), None)).collect();
    let mut tasks: Vec<_> = slots.iter_mut().map(|(item, result)| || *result = item.take().map(&f)).collect();
    run(tasks.iter_mut().map(|task| task as Task).collect());
    drop(tasks);
    slots.into_iter().filter_map(|(_, result)| result).collect()
}

type Task<'a> = &'a mut (dyn FnMut() + Send);

/// Not generic, so that rayon's machinery is compiled once.
fn run(tasks: Vec<Task>) {
    if tasks.len() < 2 || threads() == 1 {
        tasks.into_iter().for_each(|task| task());
    } else {
        tasks.into_par_iter().with_max_len(1).for_each(|task| task());
    }
}
