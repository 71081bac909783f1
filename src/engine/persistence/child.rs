//! Starts and reaps the forked child, and keeps the parent from copying pages while it runs.

use std::io;

use crate::collections::dict;
use crate::engine::memory::Duty;
use crate::engine::{Engine, environment};
use crate::keyspace::Db;
use crate::persistence::child::{Child, ChildReport, Inheritance, Purpose, Reporter};

impl Engine {
    /// Runs `work` in a child, on the data as it is now, and returns the child's process id.
    /// [`Self::child_ended`] hears how it went. `work` must not log.
    pub(in crate::engine) fn fork(
        &mut self,
        purpose: Purpose,
        inheritance: Inheritance<'_>,
        work: impl FnOnce(&Self, &mut Reporter) -> io::Result<()>,
    ) -> io::Result<u32> {
        if self.child_purpose().is_some() {
            return Err(io::Error::other("another child process is active"));
        }
        let keys = self.keyspace.databases().iter().map(Db::len).sum();
        let child = Child::start(purpose, inheritance, keys, |reporter| {
            let _ = self.take_oom_score(Duty::Child);
            environment::title_child(&self.config, purpose);
            work(self, reporter)
        })?;
        let (pid, children) = (child.pid(), &mut self.persistence.children);
        children.forks += 1;
        children.last_pause = child.pause;
        self.note_latency("fork", child.pause);
        self.set_child(Some(child));
        Ok(pid)
    }

    #[inline]
    pub(in crate::engine) fn child_purpose(&self) -> Option<Purpose> {
        self.child().map(|child| child.purpose)
    }

    #[inline]
    pub(in crate::engine) fn child(&self) -> Option<&Child> {
        self.persistence.children.current.as_ref()
    }

    /// Ends the child, if there is one, and waits until it is gone.
    pub(in crate::engine) fn kill_child(&mut self) {
        if let Some(child) = self.set_child(None) {
            self.child_ended(child.kill());
        }
    }

    /// Takes in the child's progress, and acts on its end.
    pub(in crate::engine) fn child_cron(&mut self) {
        if let Some(report) = self.persistence.children.current.as_mut().and_then(Child::poll) {
            self.set_child(None);
            self.child_ended(report);
        }
    }

    fn child_ended(&mut self, report: ChildReport) {
        match report.purpose {
            Purpose::Snapshot => {
                self.save_for_replicas_ended(&report.ending);
                self.background_save_ended(report);
            }
            Purpose::AofRewrite => self.rewrite_ended(report),
            Purpose::Replication => self.pipe_to_replicas_ended(report),
            Purpose::Rescue => self.rescue_ended(report),
        }
    }

    fn set_child(&mut self, child: Option<Child>) -> Option<Child> {
        if child.is_some() != self.child_purpose().is_some() {
            self.share_heap(child.is_some());
        }
        dict::hold_resizing(child.is_some());
        self.keyspace.usage_frozen = child.is_some();
        std::mem::replace(&mut self.persistence.children.current, child)
    }
}
