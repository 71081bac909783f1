//! The scripts of EVAL and SCRIPT LOAD, by their digests.

use std::collections::BTreeMap;
use std::rc::Rc;

use sha1::{Digest as _, Sha1};

use super::run::{Interpreter, Program};
use super::{Dialect, shebang};
use crate::collections::map::Map;
use crate::command_spec::CommandError;

/// How many scripts are kept that only EVAL has brought.
const MAX_EVICTABLE: usize = 500;

/// SHA-1 in lower-case hexadecimal.
pub type Digest = [u8; 40];

pub fn digest(bytes: &[u8]) -> Digest {
    let mut digest = [0; _];
    hex::encode_to_slice(Sha1::digest(bytes), &mut digest).expect("two digits for each byte");
    digest
}

/// Readings of the cache's clock.
struct Usage {
    latest: u64,
    /// The script's key in the queue, which may be earlier.
    queued: u64,
}

struct Cached {
    program: Rc<Program>,
    source: Box<[u8]>,
    /// A pinned script has none.
    usage: Option<Usage>,
}

pub struct Cache {
    /// The length of all sources.
    source_bytes: usize,
    interpreter: Interpreter,
    scripts: Map<Cached>,
    /// The evictable scripts. A use does not reorder them; eviction catches up with that.
    queue: BTreeMap<u64, Digest>,
    /// Counts the uses of evictable scripts.
    clock: u64,
    pub evicted: u64,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            source_bytes: 0,
            interpreter: Interpreter::new(Dialect::Eval),
            scripts: Map::default(),
            queue: BTreeMap::new(),
            clock: 0,
            evicted: 0,
        }
    }
}

impl Cache {
    /// The script with this digest, in any case.
    pub fn peek(&self, digest: &[u8]) -> Option<&Program> {
        self.scripts.get(&normalized(digest)?).map(|cached| &*cached.program)
    }

    /// Like [`Self::peek`], but it counts as a use.
    #[inline]
    pub fn get(&mut self, digest: &[u8]) -> Option<Rc<Program>> {
        let cached = self.scripts.get_mut(&normalized(digest)?)?;
        if let Some(usage) = &mut cached.usage {
            self.clock += 1;
            usage.latest = self.clock;
        }
        Some(Rc::clone(&cached.program))
    }

    /// Compiles `source` unless it is known. It may be evicted later.
    pub fn load(
        &mut self,
        source: &[u8],
        memory_limit: usize,
    ) -> Result<Rc<Program>, CommandError> {
        let digest = digest(source);
        if let Some(program) = self.get(&digest) {
            return Ok(program);
        }
        let program = self.compile(source, &digest, memory_limit)?;
        while self.queue.len() >= MAX_EVICTABLE {
            self.evict_or_requeue();
        }
        self.clock += 1;
        self.queue.insert(self.clock, digest);
        let usage = Some(Usage { latest: self.clock, queued: self.clock });
        self.add(&digest, Cached { program: Rc::clone(&program), source: source.into(), usage });
        Ok(program)
    }

    /// Compiles `source` unless it is known, and keeps it until the cache is cleared.
    pub fn pin(&mut self, source: &[u8], memory_limit: usize) -> Result<Digest, CommandError> {
        let digest = digest(source);
        if let Some(cached) = self.scripts.get_mut(&digest) {
            if let Some(usage) = cached.usage.take() {
                self.queue.remove(&usage.queued);
            }
        } else {
            let program = self.compile(source, &digest, memory_limit)?;
            self.add(&digest, Cached { program, source: source.into(), usage: None });
        }
        Ok(digest)
    }

    fn add(&mut self, digest: &Digest, cached: Cached) {
        self.source_bytes += cached.source.len();
        self.scripts.insert(digest, cached);
    }

    pub fn source(&self, digest: &[u8]) -> Option<&[u8]> {
        self.scripts.get(&normalized(digest)?).map(|cached| &*cached.source)
    }

    fn compile(
        &self,
        source: &[u8],
        digest: &Digest,
        limit: usize,
    ) -> Result<Rc<Program>, CommandError> {
        let (flags, code) = shebang::of_script(source)?;
        Ok(Rc::new(Program {
            function: self.interpreter.compile_script(code, limit)?,
            dialect: Dialect::Eval,
            name: String::from_utf8_lossy(digest).into(),
            description: None,
            flags,
        }))
    }

    fn evict_or_requeue(&mut self) {
        let Some((_, digest)) = self.queue.pop_first() else { return };
        match self.scripts.get_mut(&digest).and_then(|cached| cached.usage.as_mut()) {
            Some(usage) if usage.latest != usage.queued => {
                usage.queued = usage.latest;
                self.queue.insert(usage.queued, digest);
            }
            _ => {
                self.source_bytes -= self.source(&digest).map_or(0, <[u8]>::len);
                self.scripts.remove(&digest);
                self.evicted += 1;
            }
        }
    }

    pub fn clear(&mut self) {
        *self = Self { evicted: self.evicted, ..Self::default() };
    }

    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    /// Bytes in the interpreter.
    pub fn heap(&self) -> usize {
        self.interpreter.used()
    }

    /// Bytes outside the interpreter.
    pub fn overhead(&self) -> usize {
        self.scripts.len() * (size_of::<(Digest, Cached, Program)>() + size_of::<Digest>())
            + self.source_bytes
    }
}

#[inline]
fn normalized(digest: &[u8]) -> Option<Digest> {
    let mut digest = Digest::try_from(digest).ok()?;
    digest.make_ascii_lowercase();
    Some(digest)
}
