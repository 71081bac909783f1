//! The file in which a server remembers its roster, and whether its data files are whole.
//!
//! It exists only once `durable-replicas` has been used. Without it a server is a stranger, which
//! is safe, so a failure to write it removes it.

use std::path::PathBuf;
use std::{fs, io};

use tracing::{info, warn};

use crate::config::Config;
use crate::config::sections::persistence::Fsync;
use crate::engine::Core;
use crate::engine::aof::Aof;
use crate::quorum::{Member, Memory};
use crate::sys::durable;

/// Stands for data files that hold every write of a master's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// An AOF with at least this base, and then at least this size.
    Aof { base: u64, size: u64 },
    /// A snapshot at this offset.
    Snapshot { offset: i64 },
}

impl Proof {
    pub fn of_aof(aof: &Aof) -> Option<Self> {
        aof.extent().map(|(base, size)| Self::Aof { base, size })
    }

    fn is_met_by(self, loaded: Self) -> bool {
        match (self, loaded) {
            (Self::Aof { base, size }, Self::Aof { base: loaded_base, size: loaded_size }) => {
                (loaded_base, loaded_size) >= (base, size)
            }
            _ => self == loaded,
        }
    }
}

#[derive(Default)]
pub struct File {
    saved: Option<Contents>,
}

struct Contents {
    memory: Memory,
    proof: Option<Proof>,
}

impl Contents {
    fn text(&self) -> String {
        let proof = match self.proof {
            Some(Proof::Aof { base, size }) => format!("whole aof {base} {size}\n"),
            Some(Proof::Snapshot { offset }) => format!("whole snapshot {offset}\n"),
            None => String::new(),
        };
        format!("member {}\n{proof}", self.memory)
    }

    fn parse(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        let memory = lines.next()?.strip_prefix("member ")?.parse().ok()?;
        let proof = match lines.next().unwrap_or_default().split(' ').collect::<Vec<_>>()[..] {
            ["whole", "aof", base, size] => {
                Some(Proof::Aof { base: base.parse().ok()?, size: size.parse().ok()? })
            }
            ["whole", "snapshot", offset] => Some(Proof::Snapshot { offset: offset.parse().ok()? }),
            [""] => None,
            _ => return None,
        };
        Some(Self { memory, proof })
    }
}

/// Several servers may share a folder.
fn path(config: &Config) -> PathBuf {
    let port = if config.network.port == 0 { config.tls.port } else { config.network.port };
    format!("durable-{port}.conf").into()
}

impl File {
    #[inline]
    pub fn exists(&self) -> bool {
        self.saved.is_some()
    }

    pub fn recall(&mut self, core: &Core, member: &mut Member) -> Result<(), String> {
        let path = path(&core.config);
        let fail = |cause: &dyn std::fmt::Display| {
            format!(
                "Can't read {}: {cause}. Without that file, the server starts as one that has never \
                 confirmed a write.",
                path.display()
            )
        };
        let text = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            read => read.map_err(|error| fail(&error))?,
        };
        let contents = Contents::parse(&text).ok_or_else(|| fail(&"it is damaged"))?;
        member.recall(&contents.memory);
        self.saved = Some(contents);
        Ok(())
    }

    /// Tells whether the server is a master again.
    pub fn resume(&self, member: &mut Member, loaded: Option<Proof>) -> bool {
        let Some(Contents { memory, proof: Some(proof) }) = &self.saved else { return false };
        let resumes = member.is_lost() && loaded.is_some_and(|loaded| proof.is_met_by(loaded));
        if resumes {
            info!("The data files hold every write of this master, so it resumes");
            member.resume(memory);
        }
        resumes
    }

    /// Brings the file up to date. Nothing that it lacks may have been sent yet.
    pub fn follow(&mut self, core: &Core, member: &Member, aof: &Aof) {
        let settings = &core.config.persistence;
        let syncs_all =
            settings.appendfsync == Fsync::Always && !settings.no_appendfsync_on_rewrite;
        let proof = Proof::of_aof(aof).filter(|_| syncs_all && member.is_leading());
        let is_current = self.saved.as_ref().is_some_and(|saved| {
            member.is_remembered_by(&saved.memory) && saved.proof.is_some() == proof.is_some()
        });
        if !is_current {
            self.save(&core.config, member, proof);
        }
    }

    pub fn note_exit(&mut self, core: &Core, member: &Member, saved: Option<Proof>) {
        if member.is_leading() {
            self.save(&core.config, member, saved);
        }
    }

    fn save(&mut self, config: &Config, member: &Member, proof: Option<Proof>) {
        let path = path(config);
        let contents = member.memory().map(|memory| Contents { memory, proof });
        match &contents {
            Some(contents) => {
                let temp = path.with_added_extension("tmp");
                if let Err(error) =
                    durable::replace_private(temp, &path, contents.text().as_bytes())
                {
                    warn!("After a restart this server will not know its replicas: {error}");
                    let _ = fs::remove_file(&path);
                }
            }
            None if self.saved.is_some() => _ = fs::remove_file(&path),
            None => {}
        }
        self.saved = contents;
    }
}
