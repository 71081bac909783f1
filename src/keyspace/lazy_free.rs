//! Frees large values on another thread, so that deleting one does not stall the loop.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::mpsc::{self, Sender};

use crate::sys::affinity::{self, Work};
use crate::value::Entry;

/// Below this many allocations, handing a value over costs more than freeing it.
const WORTH_SENDING: usize = 64;

/// Where a deleted value is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freeing {
    Here,
    /// On the other thread, if it is large.
    Lazy,
}

impl Freeing {
    /// What a `lazyfree-` directive asks for.
    #[inline]
    pub fn lazy_if(is_lazy: bool) -> Self {
        if is_lazy { Self::Lazy } else { Self::Here }
    }

    /// The command that deletes a key in this way.
    pub fn command(self) -> &'static [u8] {
        match self {
            Self::Here => b"DEL",
            Self::Lazy => b"UNLINK",
        }
    }
}

struct Job {
    garbage: Box<dyn Send>,
    /// How many objects it counts as.
    objects: usize,
    /// About how many bytes it holds, if it was evicted. Otherwise nobody has measured it.
    evicted_bytes: Option<usize>,
}

#[derive(Default)]
struct Counts {
    pending: AtomicUsize,
    freed: AtomicUsize,
    evicted_bytes: AtomicUsize,
    unmeasured_jobs: AtomicUsize,
}

impl Counts {
    /// The counter that a job adds to while it waits, and by how much.
    fn weight_of(&self, job: &Job) -> (&AtomicUsize, usize) {
        match job.evicted_bytes {
            Some(bytes) => (&self.evicted_bytes, bytes),
            None => (&self.unmeasured_jobs, 1),
        }
    }
}

#[derive(Default)]
pub struct LazyFree {
    /// The thread starts with the first job.
    jobs: Option<Sender<Job>>,
    counts: Arc<Counts>,
}

fn is_worth_sending(entry: &Entry) -> bool {
    entry.value().is_some_and(|value| value.stored().allocations() > WORTH_SENDING)
}

impl LazyFree {
    #[inline]
    pub fn dispose(&mut self, entry: Entry, freeing: Freeing) {
        if freeing == Freeing::Lazy && is_worth_sending(&entry) {
            self.send(entry, 1);
        }
    }

    pub fn dispose_evicted(&mut self, entry: Entry) {
        const SAMPLES: usize = 5;
        if is_worth_sending(&entry) {
            let evicted_bytes = Some(entry.footprint(SAMPLES));
            self.submit(Job { garbage: Box::new(entry), objects: 1, evicted_bytes });
        }
    }

    /// Drops `garbage` on the other thread; or here, if no thread can be started.
    pub fn send(&mut self, garbage: impl Send + 'static, objects: usize) {
        self.submit(Job { garbage: Box::new(garbage), objects, evicted_bytes: None });
    }

    fn submit(&mut self, job: Job) {
        if self.jobs.is_none() {
            self.jobs = self.start();
        }
        if let Some(jobs) = &self.jobs {
            let (counter, weight) = self.counts.weight_of(&job);
            counter.fetch_add(weight, Relaxed);
            self.counts.pending.fetch_add(job.objects, Relaxed);
            let _ = jobs.send(job);
        }
    }

    fn start(&self) -> Option<Sender<Job>> {
        let (sender, jobs) = mpsc::channel();
        let counts = Arc::clone(&self.counts);
        let reap = move || {
            for job in jobs {
                let (counter, weight) = counts.weight_of(&job);
                drop(job.garbage);
                counter.fetch_sub(weight, Release);
                counts.freed.fetch_add(job.objects, Relaxed);
                counts.pending.fetch_sub(job.objects, Relaxed);
            }
        };
        affinity::spawn("lazy-free", Work::Background, reap).ok().map(|_| sender)
    }

    /// About how many evicted bytes have yet to be freed.
    #[inline]
    pub fn evicted_bytes(&self) -> usize {
        self.counts.evicted_bytes.load(Acquire)
    }

    /// Whether deleted data of unknown size has yet to be freed. Once this is false, a reading of
    /// the heap's size no longer counts it.
    pub fn is_freeing_deleted(&self) -> bool {
        self.counts.unmeasured_jobs.load(Acquire) > 0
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
