//! The memory that the process may use, and what the kernel does when there is none left.

use std::path::Path;
use std::{fs, io};

use super::resources;

/// The tightest limit of the process's control groups; without one, the machine's memory.
pub fn available_memory() -> usize {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    group_limit(&groups, Path::new("/sys/fs/cgroup"))
        .unwrap_or(usize::MAX)
        .min(resources::physical_memory())
}

/// `groups` has a line `id:controllers:path` for each hierarchy; version 2 names no controllers.
fn group_limit(groups: &str, mount: &Path) -> Option<usize> {
    let limits = groups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read = |group: &Path| {
            fs::read_to_string(root.join(group).join(file)).ok()?.trim().parse().ok()
        };
        Path::new(path.trim_start_matches('/')).ancestors().filter_map(read).min()
    });
    limits.min()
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
        ];
        for (file, limit) in files.map(|(file, limit)| (mount.path().join(file), limit)) {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(group_limit("0::/a/b\n", mount.path()), Some(2000));
        assert_eq!(group_limit("3:cpu:/x\n4:memory:/docker/id\n", mount.path()), Some(500));
        assert_eq!(group_limit("0::/\n", mount.path()), None);
    }
}
