//! The file that holds the server's process id, and that another server may be using too.

use std::path::{self, Path, PathBuf};
use std::{fs, process};

use tracing::{info, warn};

use crate::sys::service::describe;

/// Removed when dropped, unless another process has written to it since.
pub struct PidFile {
    path: PathBuf,
    /// The id that it held before.
    earlier: Option<u32>,
}

impl PidFile {
    /// A failure is only logged, as packaged files often name a folder that only root can write.
    pub fn write(name: &str) -> Option<Self> {
        let written = path::absolute(name).and_then(|path| {
            let earlier = read(&path);
            fs::write(&path, format!("{}\n", process::id()))?;
            Ok(Self { path, earlier })
        });
        written
            .inspect_err(|error| warn!("Failed to write PID file {name}: {}", describe(error)))
            .ok()
    }

    /// Leaves the file as it was found, for a start that has failed.
    pub fn put_back(self) {
        if let Some(earlier) = self.earlier.filter(|_| self.is_ours()) {
            let _ = fs::write(&self.path, format!("{earlier}\n"));
        }
    }

    fn is_ours(&self) -> bool {
        read(&self.path) == Some(process::id())
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if self.is_ours() {
            info!("Removing the pid file.");
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The name may be that of a device or a pipe, which is not read.
fn read(path: &Path) -> Option<u32> {
    const LONGEST: u64 = 32;
    fs::metadata(path).ok().filter(|file| file.is_file() && file.len() <= LONGEST)?;
    fs::read_to_string(path).ok()?.trim().parse().ok()
}
