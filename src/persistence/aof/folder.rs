//! The folder of the AOF: its files' names, and changes to it that a crash cannot leave half done.
//!
//! The manifest is replaced in one rename, and names only files that are already on disk.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use tracing::{info, warn};

use super::Error;
use super::log::Increment;
use super::manifest::{Manifest, Part};
use crate::config::Config;
use crate::sys::durable::{self, FileError};

/// Far above any real manifest.
const MAX_MANIFEST: u64 = 16 << 20;

#[derive(Clone)]
pub struct Folder {
    /// Absolute, so that the files stay together if `dir` changes.
    path: PathBuf,
    stem: String,
    /// As it is on disk; empty if there is none.
    manifest: Manifest,
}

pub fn read_manifest(path: &Path) -> Result<Manifest, Error> {
    let mut text = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_MANIFEST).read_to_end(&mut text))
        .map_err(FileError::of("read", path))?;
    if text.len() as u64 == MAX_MANIFEST {
        return Err(FileError::of("read", path)(ErrorKind::FileTooLarge.into()).into());
    }
    Manifest::parse(&text).map_err(|invalid| Error::Manifest { invalid, path: path.into() })
}

impl Folder {
    /// Reads the manifest, if there is one. Creates nothing.
    pub fn open(config: &Config) -> Result<Self, Error> {
        let name = Path::new(&config.persistence.appenddirname);
        let path = std::path::absolute(name).map_err(FileError::of("find", name))?;
        let stem = config.persistence.appendfilename.clone();
        let mut folder = Self { path, stem, manifest: Manifest::default() };
        let manifest = folder.manifest_path();
        if manifest.try_exists().map_err(FileError::of("read", &manifest))? {
            folder.manifest = read_manifest(&manifest)?;
        }
        Ok(folder)
    }

    /// Whether `config` and the working directory still lead here.
    pub fn is_current(&self, config: &Config) -> bool {
        std::path::absolute(&config.persistence.appenddirname).is_ok_and(|path| path == self.path)
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.stem))
    }

    pub fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    /// Where the process `pid` writes a new base.
    pub fn temp_base(&self, pid: u32) -> PathBuf {
        self.path.join(format!("temp-{}.base-{pid}", self.stem))
    }

    /// Where writes go while the first base is being made.
    pub fn temp_increment(&self) -> PathBuf {
        self.path.join(format!("temp-{}.incr", self.stem))
    }

    /// The live files, in order, each with its length.
    pub fn files(&self) -> Result<Vec<(PathBuf, u64)>, Error> {
        let with_len = |path: PathBuf| match fs::metadata(&path) {
            Ok(metadata) => Ok((path, metadata.len())),
            Err(source) => Err(Error::Missing { path, source }),
        };
        self.manifest.live().map(|part| with_len(self.path_of(part))).collect()
    }

    pub fn create(&self) -> Result<(), FileError> {
        match fs::create_dir(&self.path) {
            Ok(()) => durable::sync_folder(self.path.parent().unwrap_or(&self.path)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(FileError::of("create", &self.path)(error)),
        }
    }

    /// Adopts the single file that Redis wrote before 7.0 as the base. The manifest goes first, so
    /// that an interrupted upgrade is recognised and finished.
    pub fn upgrade(&mut self) -> Result<(), FileError> {
        let base = Part { name: self.stem.clone(), sequence: 1 };
        let old = self.path.with_file_name(&self.stem);
        let new = self.path_of(&base);
        if !old.is_file() || new.exists() || self.manifest.live().any(|part| part.name != base.name)
        {
            return Ok(());
        }
        self.create()?;
        self.change(|manifest| manifest.base = Some(base))?;
        durable::rename(&old, &new)?;
        info!(
            "Successfully migrated an old-style AOF file ({}) into the AOF directory ({}).",
            self.stem,
            self.path.display()
        );
        Ok(())
    }

    /// Removes the temporary files of a server that was killed during a rewrite.
    pub fn sweep(&self) {
        let prefix = format!("temp-{}.base-", self.stem);
        let is_temp_base =
            |name: &str| name.strip_prefix(&prefix).is_some_and(|pid| pid.parse::<u32>().is_ok());
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if (is_temp_base(&name) || entry.path() == self.temp_increment())
                && !self.manifest.lists(&name)
            {
                info!("Removing {name}, which an unfinished rewrite left behind");
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    pub fn next_base(&self, is_rdb: bool) -> Part {
        self.next_part(self.manifest.last_base(), if is_rdb { "base.rdb" } else { "base.aof" })
    }

    pub fn next_increment(&self) -> Part {
        self.next_part(self.manifest.last_increment(), "incr.aof")
    }

    /// A name that overwrites no data, even data that the manifest has lost track of.
    fn next_part(&self, mut sequence: u64, suffix: &str) -> Part {
        loop {
            sequence += 1;
            let part = Part { name: format!("{}.{sequence}.{suffix}", self.stem), sequence };
            if self.manifest.lists(&part.name) {
                continue;
            }
            if !fs::metadata(self.path_of(&part)).is_ok_and(|metadata| metadata.len() > 0) {
                return part;
            }
            warn!("{} is not in the AOF manifest: it is neither loaded nor overwritten", part.name);
        }
    }

    /// Changes the manifest on disk, and here only if that worked.
    pub fn change(&mut self, change: impl FnOnce(&mut Manifest)) -> Result<(), FileError> {
        let temp = self.path.join(format!("temp-{}.manifest", self.stem));
        let mut manifest = self.manifest.clone();
        change(&mut manifest);
        let result = durable::replace(&temp, self.manifest_path(), manifest.render().as_bytes());
        // If only the folder's sync failed, the new manifest is in force and its files must stay.
        if result.is_ok()
            || read_manifest(&self.manifest_path()).is_ok_and(|found| found == manifest)
        {
            self.manifest = manifest;
        }
        result
    }

    /// Unlinks the history files. Their space is freed when the returned files are closed, which
    /// can be slow.
    pub fn remove_history(&mut self) -> Vec<File> {
        if self.manifest.history.is_empty() {
            return Vec::new();
        }
        let remove = |part: &Part| {
            info!("Removing the history file {} in the background", part.name);
            unlink(&self.path_of(part))
        };
        let files = self.manifest.history.iter().filter_map(remove).collect();
        if let Err(error) = self.change(|manifest| manifest.history.clear()) {
            warn!("Can't drop the history from the AOF manifest: {error}");
        }
        files
    }
}

/// Removes a name at once, and returns the file, which keeps its blocks until it is closed.
pub fn unlink(path: &Path) -> Option<File> {
    let file = File::open(path).ok();
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            warn!("Can't remove {}: {error}", path.display())
        }
        _ => {}
    }
    file
}

/// Opens `path` for appending, and creates it if need be.
pub fn open_increment(path: PathBuf) -> Result<Increment, FileError> {
    let open = || -> io::Result<_> {
        let file = File::options().append(true).create(true).open(&path)?;
        Ok((file.metadata()?.len(), file.into()))
    };
    let (len, file) = open().map_err(FileError::of("open", &path))?;
    Ok(Increment { file, path, len })
}
