//! The memory that the process may use, and what the kernel does when there is none left.

use std::path::Path;
use std::{fs, io};

use super::resources;

/// The tightest limit of the process's control groups; without one, the machine's memory.
pub fn available_memory() -> usize {
    available_memory_and_source().0
}

/// The same, with what it is in words.
pub fn available_memory_and_source() -> (usize, &'static str) {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let physical = resources::physical_memory();
    match group_limit(&groups, Path::new("/sys/fs/cgroup")) {
        Some(limit) if limit < physical => (limit, "the control group's limit"),
        _ => (physical, "the machine's memory"),
    }
}

/// `groups` has a line `id:controllers:path` for each hierarchy; version 2 names no controllers.
fn group_limit(groups: &str, mount: &Path) -> Option<usize> {
    let limits = groups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let lineage = Path::new(path.trim_start_matches('/')).ancestors();
        if controllers.is_empty() {
            lineage.filter_map(|group| number_in(&mount.join(group).join("memory.max"))).min()
        } else if controllers.split(',').any(|name| name == "memory") {
            lineage.filter_map(|group| version_1_limit(&mount.join("memory").join(group))).min()
        } else {
            None
        }
    });
    limits.min()
}

/// A container does not see the groups above its own, but its statistics give their limit.
fn version_1_limit(group: &Path) -> Option<usize> {
    let statistics = fs::read_to_string(group.join("memory.stat")).unwrap_or_default();
    let inherited = statistics
        .lines()
        .find_map(|line| line.strip_prefix("hierarchical_memory_limit ")?.parse().ok());
    let own = number_in(&group.join("memory.limit_in_bytes"));
    [own, inherited].into_iter().flatten().min()
}

fn number_in(file: &Path) -> Option<usize> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

/// Whether the kernel may refuse a fork for lack of memory that the child would never touch.
pub fn may_refuse_forks() -> bool {
    const ALWAYS_OVERCOMMIT: usize = 1;
    number_in(Path::new("/proc/sys/vm/overcommit_memory"))
        .is_some_and(|mode| mode != ALWAYS_OVERCOMMIT)
}

const OOM_SCORE: &str = "/proc/self/oom_score_adj";

/// How readily the kernel kills this process for memory, from -1000 to 1000. Linux only.
pub fn oom_score() -> io::Result<i32> {
    fs::read_to_string(OOM_SCORE)?.trim().parse().map_err(io::Error::other)
}

pub fn set_oom_score(score: i32) -> io::Result<()> {
    fs::write(OOM_SCORE, score.clamp(-1000, 1000).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_on_the_path_wins() {
        let mount = tempfile::tempdir().unwrap();
        let files = [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "2000\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
            ("memory/task/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/task/memory.stat", "rss 1\nhierarchical_memory_limit 300\ntotal_rss 1\n"),
        ];
        for (file, limit) in files.map(|(file, limit)| (mount.path().join(file), limit)) {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(group_limit("0::/a/b\n", mount.path()), Some(2000));
        assert_eq!(group_limit("3:cpu:/x\n4:memory:/docker/id\n", mount.path()), Some(500));
        assert_eq!(group_limit("4:memory:/task\n", mount.path()), Some(300));
        assert_eq!(group_limit("0::/\n", mount.path()), None);
    }
}
