//! Saving the data, and telling each subsystem how its forked child has ended.

use crate::engine::Engine;
use crate::engine::aof::Aof;
use crate::engine::persistence::Saver;
use crate::persistence::child::{ChildReport, Purpose};

impl Engine {
    /// What it takes to write the data to a file, and the AOF that may want to.
    pub(crate) fn aof_and_saver(&mut self) -> (&mut Aof, Saver<'_>) {
        let extras = self.replication.snapshot_extras(&self.core, &self.scripting);
        (&mut self.aof, Saver { core: &mut self.core, persistence: &mut self.persistence, extras })
    }

    pub(crate) fn saver(&mut self) -> Saver<'_> {
        self.aof_and_saver().1
    }

    /// Saves without a child. One that is saving is ended first: its snapshot is the older.
    pub(crate) fn save(&mut self) -> Result<(), String> {
        self.cancel_background_save();
        self.saver().save()
    }

    pub(crate) fn cancel_background_save(&mut self) {
        if self.persistence.is_saving() {
            self.kill_child();
        }
    }

    /// Ends the child, if there is one, and waits until it is gone.
    pub(crate) fn kill_child(&mut self) {
        if let Some(report) = self.persistence.kill_child(&mut self.core) {
            self.child_ended(report);
        }
    }

    /// Takes in the child's progress, and acts on its end.
    pub(crate) fn poll_child(&mut self) {
        if let Some(report) = self.persistence.poll_child(&mut self.core) {
            self.child_ended(report);
        }
    }

    fn child_ended(&mut self, report: ChildReport) {
        match report.purpose {
            Purpose::Snapshot => {
                self.replication.save_ended(&self.core, &report.ending);
                self.persistence.background_save_ended(report);
            }
            Purpose::AofRewrite => self.aof.rewrite_ended(&self.core.config, report),
            Purpose::Replication => {
                // What announces the snapshot must be on the links before its last bytes are.
                self.settle_replication();
                self.replication.pipe_ended(&mut self.core, report);
            }
            Purpose::Rescue => self.replication.rescues.child_ended(&report),
        }
    }
}
