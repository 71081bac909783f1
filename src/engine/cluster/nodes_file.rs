//! `nodes.conf` on disk: replaced atomically, and locked so that no two servers share an identity.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};

use crate::sys::durable::{FileError, Syncing, TempFile};

pub struct NodesFile {
    /// Absolute, so that a change of `dir` does not move it.
    path: PathBuf,
    /// Holds the lock on the file that `path` names now.
    _lock: File,
}

impl NodesFile {
    /// Locks the file, which it creates if need be, and returns its contents too.
    pub fn open(name: &str) -> Result<(Self, String), String> {
        let failed = |action| move |error| FileError::of(action, name)(error).to_string();
        let path = path::absolute(name).map_err(failed("find the cluster config file"))?;
        let mut file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(&path)
            .map_err(failed("open the cluster config file"))?;
        let is_free = match file.try_lock() {
            Err(TryLockError::Error(error)) => return Err(failed("lock")(error)),
            Err(TryLockError::WouldBlock) => false,
            // Its holder may have replaced it just now, and moved the lock to the new file.
            Ok(()) => inode(file.metadata()) == inode(fs::metadata(&path)),
        };
        if !is_free {
            return Err(format!(
                "The cluster configuration file {} is already used by a different node. Give each \
                 node its own dir or cluster-config-file.",
                path.display()
            ));
        }
        let mut contents = Vec::new();
        file.read_to_end(&mut contents).map_err(failed("read the cluster config file"))?;
        Ok((Self { path, _lock: file }, String::from_utf8_lossy(&contents).into_owned()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn replace(&mut self, contents: &str) -> Result<(), FileError> {
        let temp_path = self.path.with_added_extension("tmp");
        let mut temp = TempFile::create(&temp_path, Syncing::AtEnd)?;
        temp.write_all(contents.as_bytes()).map_err(FileError::of("fill", &temp_path))?;
        // The new file is locked before it gets the name, so the name is never without a lock.
        let lock = File::options().append(true).open(&temp_path);
        let lock = lock.and_then(|lock| Ok(lock.try_lock().map(|()| lock)?));
        let lock = lock.map_err(FileError::of("lock", &temp_path))?;
        temp.commit(&self.path)?;
        self._lock = lock;
        Ok(())
    }
}

fn inode(metadata: std::io::Result<fs::Metadata>) -> Option<u64> {
    metadata.ok().map(|metadata| metadata.ino())
}
