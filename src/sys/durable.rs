//! Files that a crash leaves either as they were or whole: write a temporary file, sync it, rename
//! it, sync its folder. Every error names the action, the path and the system's cause.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{self, Path, PathBuf};

use super::resources;

/// With incremental syncing, at most this many bytes wait in the kernel's cache.
const SYNC_STEP: usize = 32 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {source}", path.display())]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    pub source: io::Error,
}

impl FileError {
    /// For `map_err`: blames an error on doing `action` to `path`.
    pub fn of(action: &'static str, path: impl AsRef<Path>) -> impl FnOnce(io::Error) -> Self {
        move |source| {
            let path = path::absolute(&path).unwrap_or_else(|_| path.as_ref().into());
            Self { action, path, source }
        }
    }
}

impl From<FileError> for io::Error {
    fn from(error: FileError) -> Self {
        Self::new(error.source.kind(), error)
    }
}

/// A file being written, without a buffer. Dropping it unfinished removes it. Once finished it
/// leaves the kernel's cache, where it would count against a container's memory.
pub struct TempFile {
    file: File,
    path: PathBuf,
    /// The bytes written since the last sync, if syncing is incremental.
    unsynced: Option<usize>,
    is_finished: bool,
    /// Each step leaves the kernel's cache once it is synced.
    is_uncached: bool,
}

/// When a file's data goes to the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syncing {
    AtEnd,
    /// As it is written, which spares other writers one long burst.
    InSteps,
}

impl Syncing {
    /// What an `-incremental-fsync` directive asks for.
    pub fn in_steps_if(is_incremental: bool) -> Self {
        if is_incremental { Self::InSteps } else { Self::AtEnd }
    }
}

impl TempFile {
    pub fn create(path: impl Into<PathBuf>, syncing: Syncing) -> Result<Self, FileError> {
        let path = path.into();
        let file = File::create(&path).map_err(FileError::of("create", &path))?;
        let unsynced = (syncing == Syncing::InSteps).then_some(0);
        Ok(Self { file, path, unsynced, is_finished: false, is_uncached: false })
    }

    /// For a file that is not read back: it leaves the cache as it is written, not only at the end.
    pub fn uncached(mut self) -> Self {
        self.is_uncached = true;
        self
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Puts the file in the place of `target`, durably.
    pub fn commit(mut self, target: impl AsRef<Path>) -> Result<(), FileError> {
        self.sync()?;
        rename(&self.path, target)?;
        self.is_finished = true;
        Ok(())
    }

    /// Syncs the file and leaves it under its temporary name.
    pub fn keep(mut self) -> Result<(), FileError> {
        self.sync()?;
        self.is_finished = true;
        Ok(())
    }

    fn sync(&self) -> Result<(), FileError> {
        self.file.sync_all().map_err(FileError::of("sync", &self.path))?;
        resources::drop_from_cache(&self.file);
        Ok(())
    }
}

impl Write for TempFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes).map_err(FileError::of("write", &self.path))?;
        if let Some(unsynced) = &mut self.unsynced {
            *unsynced += written;
            if *unsynced >= SYNC_STEP {
                *unsynced = 0;
                self.file.sync_data().map_err(FileError::of("sync", &self.path))?;
                if self.is_uncached {
                    resources::drop_from_cache(&self.file);
                }
            }
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.is_finished {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Renames a file that has been synced, and makes the new name durable.
pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<(), FileError> {
    let to = to.as_ref();
    fs::rename(from, to).map_err(FileError::of("move a finished file to", to))?;
    sync_folder(to.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new(".")))
}

/// Makes the names in a folder durable, unless its file system has no way to.
pub fn sync_folder(folder: impl AsRef<Path>) -> Result<(), FileError> {
    match File::open(&folder).and_then(|folder| folder.sync_all()) {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            Ok(())
        }
        result => result.map_err(FileError::of("sync the folder", folder)),
    }
}

/// Gives `target` these contents, by way of the file `temp`.
pub fn replace(
    temp: impl Into<PathBuf>,
    target: impl AsRef<Path>,
    bytes: &[u8],
) -> Result<(), FileError> {
    let mut temp = TempFile::create(temp, Syncing::AtEnd)?;
    temp.file.write_all(bytes).map_err(FileError::of("write", &temp.path))?;
    temp.commit(target)
}

/// Like [`replace`], for a file that may hold secrets. It keeps its owner and permissions, and a
/// new one is for its owner alone.
pub fn replace_private(temp: PathBuf, target: &Path, bytes: &[u8]) -> Result<(), FileError> {
    // Remove any leftover file, so that a process that has it open cannot read the new contents.
    let _ = fs::remove_file(&temp);
    let file = File::options().write(true).create_new(true).mode(0o600).open(&temp);
    let file = file.map_err(FileError::of("create", &temp))?;
    let mut temp =
        TempFile { file, path: temp, unsynced: None, is_finished: false, is_uncached: false };
    temp.file.write_all(bytes).map_err(FileError::of("write", &temp.path))?;
    if let Ok(old) = fs::metadata(target) {
        // Only root can give a file away.
        let _ = fchown(&temp.file, Some(old.uid()), Some(old.gid()));
        let failed = FileError::of("set the permissions of", &temp.path);
        temp.file.set_permissions(old.permissions()).map_err(failed)?;
    }
    temp.commit(target)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_changes_only_on_commit() {
        let folder = tempfile::tempdir().unwrap();
        let temp = folder.path().join("temp");
        let target = folder.path().join("target");
        replace(&temp, &target, b"old").unwrap();
        TempFile::create(&temp, Syncing::InSteps).unwrap().write_all(b"new").unwrap();
        assert_eq!((fs::read(&target).unwrap(), temp.exists()), (b"old".to_vec(), false));
    }

    #[test]
    fn a_failed_rename_names_its_target_and_leaves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let temp = folder.path().join("temp");
        let target = folder.path().join("missing/target");
        let error = replace(&temp, target, b"new").unwrap_err().to_string();
        assert!(
            error.ends_with("missing/target: No such file or directory (os error 2)"),
            "{error}"
        );
        assert!(!temp.exists());
    }
}
