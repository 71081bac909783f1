//! Shortens a file of the AOF without losing a byte: the end is first copied to a side file.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crate::sys::durable::{FileError, Syncing, TempFile};

/// Cuts the file at `offset`, and tells where the removed bytes are.
pub fn trim(path: &Path, offset: u64) -> Result<PathBuf, FileError> {
    let beside = |suffix: String| {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        PathBuf::from(name)
    };
    let mut side = beside(format!(".trimmed-{offset}"));
    let mut attempt = 1;
    while side.exists() {
        attempt += 1;
        side = beside(format!(".trimmed-{offset}.{attempt}"));
    }
    let mut file =
        File::options().read(true).write(true).open(path).map_err(FileError::of("open", path))?;
    let mut copy = TempFile::create(beside(".trimming".into()), Syncing::InSteps)?;
    file.seek(SeekFrom::Start(offset))
        .and_then(|_| io::copy(&mut file, &mut copy))
        .map_err(FileError::of("copy the end of", path))?;
    copy.commit(&side)?;
    file.set_len(offset).and_then(|()| file.sync_all()).map_err(FileError::of("truncate", path))?;
    Ok(side)
}
