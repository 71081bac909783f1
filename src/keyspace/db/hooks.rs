//! What follows a database's contents, such as an index: it hears of every change to them.

use std::any::Any;

use super::Db;
use crate::keyspace::Keyspace;
use crate::value::Entry;

/// Why a key is written or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteCause {
    /// A client's command.
    Command,
    /// A command of the master's, or one from the AOF.
    Replay,
    /// The key is due, or some of its fields are.
    Expiry,
    Eviction,
    /// Its hash slot has gone to another node.
    DroppedSlot,
    /// It comes from a snapshot.
    Load,
}

/// A hook belongs to its database, so `SWAPDB` carries it along.
///
/// An insertion calls only [`Self::after_write`], a removal only [`Self::before_write`], and an
/// edit both. An edit may turn out to change nothing.
pub trait Hook: Any + Send {
    /// `old` is about to be changed or removed.
    fn before_write(&mut self, old: &Entry, cause: WriteCause);

    /// `new` has been added or changed.
    fn after_write(&mut self, new: &Entry, cause: WriteCause);

    /// A flush or a load is replacing the whole database. Returns the hook for the new one, which
    /// starts empty. This hook is freed with the old one.
    fn replace_all(&self) -> Box<dyn Hook>;
}

impl Db {
    pub fn hook<H: Hook>(&self) -> Option<&H> {
        self.hooks.iter().find_map(|hook| (&**hook as &dyn Any).downcast_ref())
    }
}

impl Keyspace {
    pub fn hook_mut<H: Hook>(&mut self, db: usize) -> Option<&mut H> {
        let mut hooks = self.databases[db].hooks.iter_mut();
        hooks.find_map(|hook| (&mut **hook as &mut dyn Any).downcast_mut())
    }

    /// Gives every database an `H`, unless it has one. It hears nothing of the keys there already.
    pub fn add_hooks<H: Hook + Default>(&mut self) {
        for db in self.databases.iter_mut().filter(|db| db.hook::<H>().is_none()) {
            db.hooks.push(Box::new(H::default()));
        }
    }

    pub fn remove_hooks<H: Hook>(&mut self) {
        for db in &mut self.databases {
            db.hooks.retain(|hook| !(&**hook as &dyn Any).is::<H>());
        }
    }
}
