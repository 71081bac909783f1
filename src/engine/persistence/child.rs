//! Starts and reaps the forked child, and keeps the parent from copying pages while it runs.

use std::{io, mem};

use super::Persistence;
use crate::collections::dict;
use crate::engine::core::{Core, ProcessKind, environment};
use crate::persistence::child::{Child, ChildReport, Inheritance, Purpose, Reporter};
use crate::sys::affinity::{self, Work};
use crate::sys::heap::Rejoining;

impl Persistence {
    /// Runs `work` in a child, on the data as it is now, and returns the child's process id.
    /// `work` must not log.
    pub fn fork(
        &mut self,
        core: &mut Core,
        purpose: Purpose,
        inheritance: Inheritance<'_>,
        work: impl FnOnce(&Core, &mut Reporter) -> io::Result<()>,
    ) -> io::Result<u32> {
        if self.child().is_some() {
            return Err(io::Error::other("another child process is active"));
        }
        let child = Child::start(purpose, inheritance, core.keyspace.key_count(), |reporter| {
            let _ = core.oom_score.set(&core.config, ProcessKind::Child);
            let is_rewrite = purpose == Purpose::AofRewrite;
            affinity::pin(if is_rewrite { Work::AofRewrite } else { Work::Snapshot });
            environment::title_child(&core.config, purpose);
            work(core, reporter)
        })?;
        let pid = child.pid();
        self.children.forks += 1;
        self.children.last_pause = child.pause;
        core.note_latency("fork", child.pause);
        self.set_child(core, Some(child));
        Ok(pid)
    }

    #[inline]
    pub fn child(&self) -> Option<&Child> {
        self.children.current.as_ref()
    }

    #[inline]
    pub fn child_purpose(&self) -> Option<Purpose> {
        self.child().map(|child| child.purpose)
    }

    /// Ends the child, if there is one, and waits until it is gone. Whoever started it must get
    /// the report.
    #[must_use]
    pub fn kill_child(&mut self, core: &mut Core) -> Option<ChildReport> {
        self.child()?;
        self.set_child(core, None).map(Child::kill)
    }

    /// Takes in the child's progress. If it has ended, whoever started it must get the report.
    #[must_use]
    pub fn poll_child(&mut self, core: &mut Core) -> Option<ChildReport> {
        let report = self.children.current.as_mut()?.poll()?;
        self.set_child(core, None);
        Some(report)
    }

    fn set_child(&mut self, core: &mut Core, child: Option<Child>) -> Option<Child> {
        self.rejoining = child.is_none().then(Rejoining::start);
        dict::hold_resizing(child.is_some());
        core.keyspace.usage_frozen = child.is_some();
        mem::replace(&mut self.children.current, child)
    }
}
