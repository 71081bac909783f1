//! Frees large values on another thread, so that deleting one does not stall the loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::thread;

use crate::value::Entry;

/// Below this many allocations, handing a value over costs more than freeing it.
const WORTH_SENDING: usize = 64;

/// Something to drop, and how many objects it counts as.
type Job = (Box<dyn Send>, usize);

#[derive(Default)]
struct Counts {
    pending: AtomicUsize,
    freed: AtomicUsize,
}

#[derive(Default)]
pub struct Reaper {
    /// The thread starts with the first job.
    jobs: Option<Sender<Job>>,
    counts: Arc<Counts>,
}

pub fn is_worth_sending(entry: &Entry) -> bool {
    entry.value().is_some_and(|value| value.stored().allocations() > WORTH_SENDING)
}

impl Reaper {
    #[inline]
    pub fn dispose(&mut self, entry: Entry, lazily: bool) {
        if lazily && is_worth_sending(&entry) {
            self.send(entry, 1);
        }
    }

    /// Drops `garbage` on the other thread; or here, if no thread can be started.
    pub fn send(&mut self, garbage: impl Send + 'static, objects: usize) {
        if self.jobs.is_none() {
            self.jobs = self.start();
        }
        if let Some(jobs) = &self.jobs {
            self.counts.pending.fetch_add(objects, Relaxed);
            let _ = jobs.send((Box::new(garbage), objects));
        }
    }

    fn start(&self) -> Option<Sender<Job>> {
        let ((sender, jobs), counts) = (mpsc::channel(), Arc::clone(&self.counts));
        let reap = move || {
            for (garbage, objects) in jobs {
                drop(garbage);
                counts.freed.fetch_add(objects, Relaxed);
                counts.pending.fetch_sub(objects, Relaxed);
            }
        };
        thread::Builder::new().name("reaper".into()).spawn(reap).ok().map(|_| sender)
    }

    pub fn pending(&self) -> usize {
        self.counts.pending.load(Relaxed)
    }

    pub fn freed(&self) -> usize {
        self.counts.freed.load(Relaxed)
    }

    pub fn reset_stats(&self) {
        self.counts.freed.store(0, Relaxed);
    }
}
