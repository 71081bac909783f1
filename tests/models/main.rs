//! The allocator's lock-free code under loom, which tries the orders of events that the memory
//! model allows, with up to four preemptions. All other traffic between threads goes through the standard library's channels and locks.

#[path = "../../src/sys/heap/remote.rs"]
mod remote;

use std::rc::Rc;

use loom::cell::Cell;
use loom::sync::atomic::{AtomicU32, AtomicU64};
use loom::thread;

use self::remote::{Inbox, Pending};

#[derive(Default)]
struct Page {
    freed: AtomicU64,
    next_page: AtomicU32,
    /// The first bytes of each block. Loom fails on any access to one that races with another.
    blocks: [Cell<u16>; 3],
}

struct Heap {
    pending: Pending,
    pages: [Page; 2],
}

impl Heap {
    fn inbox(&self, page: u32) -> Inbox<'_> {
        let Page { freed, next_page, .. } = &self.pages[page as usize];
        Inbox { freed, next_page }
    }

    fn block(&self, page: u32, offset: u16) -> &Cell<u16> {
        &self.pages[page as usize].blocks[usize::from(offset)]
    }

    fn free(&self, page: u32, offset: u16) {
        self.pending
            .free(page, self.inbox(page), offset, |next| self.block(page, offset).set(next));
    }

    /// Follows each list, and uses its blocks again at once.
    fn collect(&self, blocks: &mut Vec<(u32, u16)>) {
        self.pending.collect(
            |page| self.inbox(page),
            |page, freed| {
                let mut offset = freed.first;
                for _ in 0..freed.count {
                    blocks.push((page, offset));
                    offset = self.block(page, offset).replace(u16::MAX);
                }
                assert_eq!(blocks.last(), Some(&(page, freed.last)));
            },
        );
    }
}

/// Each thread frees its blocks while the owner collects.
fn check(threads: [&'static [(u32, u16)]; 2]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(4);
    model.check(move || {
        let heap = Rc::new(Heap { pending: Pending::new(), pages: Default::default() });
        let handles = threads.map(|blocks| {
            let heap = Rc::clone(&heap);
            thread::spawn(move || blocks.iter().for_each(|&(page, offset)| heap.free(page, offset)))
        });
        let mut collected = Vec::new();
        heap.collect(&mut collected);
        for handle in handles {
            handle.join().unwrap();
        }
        heap.collect(&mut collected);
        let mut freed = threads.concat();
        freed.sort_unstable();
        collected.sort_unstable();
        assert_eq!(collected, freed);
        assert!(heap.pending.is_empty());
    });
}

#[test]
fn blocks_of_one_page_come_back_once_each() {
    check([&[(0, 0), (0, 1)], &[(0, 2)]]);
}

#[test]
fn a_page_that_is_pushed_again_loses_no_other() {
    check([&[(0, 0), (1, 0)], &[(1, 1)]]);
    check([&[(1, 0), (1, 1)], &[(0, 0)]]);
}
