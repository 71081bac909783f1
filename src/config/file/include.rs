//! The files that a name with wildcards stands for.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use crate::text::glob;

fn has_wildcard(name: &OsStr) -> bool {
    name.as_encoded_bytes().iter().any(|byte| b"*?[".contains(byte))
}

/// The matches of `pattern` from `base`, sorted. A plain name is its own match, present or not.
pub fn expand(base: &Path, pattern: &Path) -> Vec<PathBuf> {
    if !has_wildcard(pattern.as_os_str()) || base.join(pattern).exists() {
        return vec![base.join(pattern)];
    }
    let mut paths = vec![base.to_owned()];
    for part in pattern {
        paths = paths.iter().flat_map(|folder| entries(folder, part)).collect();
    }
    paths.retain(|path| path.is_file());
    paths.sort();
    paths
}

fn entries(folder: &Path, pattern: &OsStr) -> Vec<PathBuf> {
    if !has_wildcard(pattern) {
        return vec![folder.join(pattern)];
    }
    let pattern = pattern.as_encoded_bytes();
    // As in a shell, a wildcard skips hidden files, such as an editor's.
    let matches =
        |name: &[u8]| glob::matches(pattern, name) && (name[0] != b'.' || pattern[0] == b'.');
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| matches(entry.file_name().as_encoded_bytes()))
        .map(|entry| entry.path())
        .collect()
}
