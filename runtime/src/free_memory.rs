//! The memory that this process can still take: within the machine's, its control groups' and its address space.

use std::path::{Path, PathBuf};

use chet_ir::{Result, ensure};
use sysinfo::{MemoryRefreshKind, System};

/// What is taken to be free where the system does not tell.
const ASSUMED_FREE: u64 = 6 << 30;

/// Small programs are loaded many times in a search, and asking the system is slow.
const UNCHECKED_BYTES: u64 = 1 << 24;

/// One bound on the memory, in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Bound {
    total: u64,
    /// What is left beside all processes that share the bound.
    free: u64,
}

/// Where one version of Linux's control groups keeps its figures.
struct Controller {
    folder: &'static str,
    /// Past `memory.high` a group is throttled until it has given memory back, which keys cannot.
    limits: &'static [&'static str],
    usage: &'static str,
    /// The entries of `memory.stat` that count as used, but that the kernel gives up on demand.
    caches: &'static [&'static str],
}

const VERSION_1: Controller = Controller {
    folder: "sys/fs/cgroup/memory",
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    caches: &["total_active_file", "total_inactive_file"],
};

const VERSION_2: Controller = Controller {
    folder: "sys/fs/cgroup",
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    caches: &["active_file", "inactive_file", "slab_reclaimable"],
};

/// The number that follows `label` at the start of a line of a file.
fn number(path: PathBuf, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok())
}

impl Controller {
    /// The bound of the group in a folder, if it has a limit.
    fn bound(&self, group: &Path) -> Option<Bound> {
        let total = self.limits.iter().filter_map(|file| number(group.join(file), "")).min()?;
        let used = number(group.join(self.usage), "").unwrap_or(0);
        let cached: u64 = self.caches.iter().filter_map(|entry| number(group.join("memory.stat"), entry)).sum();
        Some(Bound { total, free: total.saturating_sub(used.saturating_sub(cached)) })
    }
}

/// The bounds of this process's control group and of those above it, in the file system at `root`.
fn of_control_groups(root: &Path) -> Vec<Bound> {
    let mut bounds = Vec::new();
    for line in std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default().lines() {
        let (controller, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (VERSION_2, group),
            [_, names, group] if names.split(',').any(|name| name == "memory") => (VERSION_1, group),
            _ => continue,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        bounds.extend(groups.filter_map(|group| controller.bound(&root.join(controller.folder).join(group))));
    }
    bounds
}

/// The limit of `ulimit -v`, which only Linux enforces.
fn of_address_space() -> Option<Bound> {
    let total = number("/proc/self/limits".into(), "Max address space")?;
    let used_kib = number("/proc/self/status".into(), "VmSize:").unwrap_or(0);
    Some(Bound { total, free: total.saturating_sub(used_kib.saturating_mul(1024)) })
}

fn of_machine() -> Option<Bound> {
    let mut system = System::new();
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    Some(Bound { total: system.total_memory(), free: system.available_memory() }).filter(|bound| bound.total > 0)
}

fn bounds() -> impl Iterator<Item = Bound> {
    of_control_groups(Path::new("/")).into_iter().chain(of_address_space()).chain(of_machine())
}

fn known_free() -> Option<u64> {
    bounds().map(|bound| bound.free).min()
}

/// The bytes that this process can still take.
pub(crate) fn free() -> u64 {
    known_free().unwrap_or(ASSUMED_FREE)
}

/// The bytes that this process could take if nothing else ran. Unlike what is free, it is the same from run to run.
pub(crate) fn total() -> u64 {
    bounds().map(|bound| bound.total).min().unwrap_or(ASSUMED_FREE)
}

/// Refuses to start on what cannot fit, which would otherwise end with the process killed. `what` needs the `bytes`.
pub fn check_memory(bytes: u64, what: &str) -> Result<()> {
    let Some(free) = (bytes > UNCHECKED_BYTES).then(known_free).flatten() else { return Ok(()) };
    ensure!(bytes <= free, Resources: "{} MB of memory are needed for {what}, and {} MB are free", bytes / 1_000_000, free / 1_000_000;
        help: "use a machine with more memory, or a smaller model or file");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds_in(files: &[(&str, &str)]) -> Vec<Bound> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        of_control_groups(root.path())
    }

    #[test]
    fn a_group_counts_its_other_processes_and_its_soft_limit_but_not_its_cache() {
        let bounds = bounds_in(&[
            ("proc/self/cgroup", "0::/pod/server\n"),
            ("sys/fs/cgroup/pod/server/memory.max", "max\n"),
            ("sys/fs/cgroup/pod/server/memory.high", "6000\n"),
            ("sys/fs/cgroup/pod/server/memory.current", "1000\n"),
            ("sys/fs/cgroup/pod/memory.max", "8000\n"),
            ("sys/fs/cgroup/pod/memory.high", "max\n"),
            ("sys/fs/cgroup/pod/memory.current", "7500\n"),
            ("sys/fs/cgroup/pod/memory.stat", "file 2000\ninactive_file 700\nactive_file 300\nslab_reclaimable 50\n"),
        ]);
        assert_eq!(bounds, [Bound { total: 6000, free: 5000 }, Bound { total: 8000, free: 1550 }]);
    }

    #[test]
    fn a_container_of_version_1_finds_its_group_at_the_root() {
        let bounds = bounds_in(&[
            ("proc/self/cgroup", "5:cpu:/docker/a\n4:hugetlb,memory:/docker/a\n0::/\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "4000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "3000\n"),
            ("sys/fs/cgroup/memory/memory.stat", "active_file 1\ntotal_inactive_file 400\ntotal_active_file 100\n"),
        ]);
        assert_eq!(bounds, [Bound { total: 4000, free: 1500 }]);
    }

    #[test]
    fn a_group_past_its_soft_limit_has_nothing_free() {
        let files =
            [("proc/self/cgroup", "0::/"), ("sys/fs/cgroup/memory.high", "10"), ("sys/fs/cgroup/memory.current", "11")];
        assert_eq!(bounds_in(&files), [Bound { total: 10, free: 0 }]);
        assert_eq!(bounds_in(&[]), []);
    }

    #[test]
    fn the_machine_tells_its_memory() {
        let machine = of_machine().unwrap();
        assert!(0 < machine.free && machine.free <= machine.total && total() <= machine.total);
    }
}
