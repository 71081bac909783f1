//! Brings huge pages in on a side thread, ahead of their use.
//!
//! The first touch of a huge page clears 2 MiB. In a virtual machine whose host has yet to back
//! that memory it can take tens of milliseconds, which the loop must not spend.

use std::ops::Range;
use std::process;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};

use super::huge_pages;
use super::mapping::{self, HUGE_PAGE};
use crate::sys::affinity::{self, Work};

/// Jobs that may wait for the thread to see them; any more are dropped.
const QUEUE: usize = 64;

/// The sender to the thread, and the id of the process that has the thread. A forked child does not
/// have it.
static WARMER: OnceLock<(SyncSender<Job>, u32)> = OnceLock::new();

struct Job {
    addresses: Range<usize>,
    /// Shared with a [`Warming`], if there is one, until either is dropped.
    bond: Option<Arc<()>>,
}

/// Starts the thread, where huge pages are in use. Without it, whoever touches a page brings it in.
pub fn start_warming() {
    let (sender, jobs) = mpsc::sync_channel(QUEUE);
    if huge_pages::are_asked_for()
        && affinity::spawn("warmer", Work::Background, move || work(&jobs)).is_ok()
    {
        WARMER.get_or_init(|| (sender, process::id()));
    }
}

/// Asks for the huge page at `address`. This allocates nothing, so the allocator may call it.
pub fn warm_page(address: usize) {
    submit(Job { addresses: address..address + HUGE_PAGE, bond: None });
}

fn submit(job: Job) {
    if let Some((sender, _)) = WARMER.get().filter(|(_, owner)| *owner == process::id()) {
        let _ = sender.try_send(job);
    }
}

/// A handle to a fresh block that is being faulted in. Dropping it cancels the work.
pub struct Warming(Option<Arc<()>>);

/// A copy of the block has been written whole, so it has nothing to wait for.
impl Clone for Warming {
    fn clone(&self) -> Self {
        Self(None)
    }
}

impl Warming {
    pub fn start<T>(block: &[T]) -> Self {
        let start = block.as_ptr().addr();
        let size = size_of_val(block);
        let bond = (size >= HUGE_PAGE).then(Arc::default);
        if bond.is_some() {
            submit(Job { addresses: start..start + size, bond: bond.clone() });
        }
        Self(bond)
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.0.as_ref().is_none_or(is_alone)
    }
}

#[inline]
fn is_alone(bond: &Arc<()>) -> bool {
    Arc::strong_count(bond) == 1
}

/// Takes one page at a time from the shortest job, so that a large table holds up no single page.
fn work(queue: &Receiver<Job>) {
    let mut jobs = Vec::new();
    for first in queue {
        jobs.push(first);
        while let Some(job) = jobs.iter_mut().min_by_key(|job| job.addresses.len()) {
            let size = job.addresses.len().min(HUGE_PAGE);
            mapping::populate(job.addresses.start, size);
            job.addresses.start += size;
            jobs.extend(queue.try_iter());
            jobs.retain(|job| {
                !job.addresses.is_empty() && !job.bond.as_ref().is_some_and(is_alone)
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_ends_and_changes_no_byte() {
        let block = vec![7u8; 2 * HUGE_PAGE + 100];
        let bond = Arc::new(());
        let (sender, queue) = mpsc::sync_channel(1);
        let start = block.as_ptr().addr();
        let warming = Warming(Some(Arc::clone(&bond)));
        sender.send(Job { addresses: start..start + block.len(), bond: Some(bond) }).unwrap();
        assert!(!warming.is_done());
        drop(sender);
        work(&queue);
        assert!(warming.is_done() && block.iter().all(|&byte| byte == 7));
    }
}
