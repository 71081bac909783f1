//! Gives memory back: `activedefrag`, and the C library's free lists.

use std::time::Duration;

use crate::engine::Engine;
use crate::keyspace::DefragPass;
use crate::sys::clock::Millis;
use crate::sys::heap::{self, Rejoining, Usage};

const SLICE: Duration = Duration::from_micros(500);

/// Bytes returned to the system in one slice.
const TRIM_SLICE: usize = 2 << 20;

/// Freed bytes of middle-sized blocks that make it worth asking the C library to return them:
/// while the heap is in flux, and once it has settled.
const WORTH_PURGING: usize = 16 << 20;
const WORTH_PURGING_SETTLED: usize = 512 << 10;

/// With fewer bytes of such blocks than this, asking takes no time worth another thread.
const QUICK_TO_PURGE: usize = 1 << 20;

/// The heap has settled when its size has stayed within so many bytes for so long.
const SETTLED_BYTES: usize = 256 << 10;
const SETTLED_AFTER: Millis = 1000;

#[derive(Default)]
pub struct Defrag {
    /// The pass under way, and the percentage of the processor that it may take.
    pass: Option<(DefragPass, u32)>,
    /// The bytes that were still wasted after the last pass, which another would not win back.
    stubborn_waste: usize,
    /// The most bytes held outside the slabs since the last purge.
    outside_peak: usize,
    /// The heap's size when it last moved, and when that was, until it has settled.
    moved_to: usize,
    moved_at: Option<Millis>,
    /// The heap has settled, and has yet to return its last empty page.
    returns_all: bool,
    rejoining: Option<Rejoining>,
}

impl Defrag {
    pub(super) fn effort(&self) -> u32 {
        self.pass.as_ref().map_or(0, |(_, effort)| *effort)
    }
}

/// Has the reaper's thread purge, by being dropped there.
struct Purge;

impl Drop for Purge {
    fn drop(&mut self) {
        heap::purge_outside_slabs();
    }
}

impl Engine {
    /// Decides whether memory is worth winning back.
    pub(in crate::engine) fn heap_cron(&mut self) {
        let usage = heap::usage();
        self.return_spare_memory(usage);
        let defrag = &mut self.memory.defrag;
        defrag.stubborn_waste = defrag.stubborn_waste.min(usage.wasted);
        if !self.config.memory.activedefrag {
            self.end_defrag();
        } else if self.memory.defrag.pass.is_none()
            && let Some(effort) = self.defrag_effort(usage)
        {
            heap::drain_sparse_pages();
            self.memory.defrag.pass = Some((DefragPass::default(), effort));
        }
        self.stats.defrag.follow(self.memory.defrag.pass.is_some(), self.keyspace.now);
    }

    fn return_spare_memory(&mut self, Usage { used, outside_slabs, idle, .. }: Usage) {
        let Defrag { pass, outside_peak, moved_to, moved_at, returns_all, .. } =
            &mut self.memory.defrag;
        let now = self.keyspace.now;
        // Defragmentation empties pages without changing what is in use.
        let has_emptied = idle > heap::SPARE && moved_at.is_none();
        if used.abs_diff(*moved_to) > SETTLED_BYTES || has_emptied {
            (*moved_to, *moved_at) = (used, Some(now));
        }
        let has_settled = moved_at.take_if(|moved| now - *moved >= SETTLED_AFTER).is_some();
        if has_settled {
            *returns_all = true;
            if pass.is_none() {
                heap::stop_draining();
            }
        }
        *outside_peak = outside_slabs.max(*outside_peak);
        let worth = if has_settled { WORTH_PURGING_SETTLED } else { WORTH_PURGING + outside_slabs };
        if *outside_peak - outside_slabs > worth {
            *outside_peak = 0;
            self.keyspace.lazy_free.send(Purge, 0);
        } else if has_settled && *outside_peak < QUICK_TO_PURGE {
            heap::purge_outside_slabs();
        }
    }

    /// Returns one slice of empty pages to the system, and tells whether more are to go.
    pub(in crate::engine) fn trim_heap(&mut self) -> bool {
        let returns_all = &mut self.memory.defrag.returns_all;
        let has_more = heap::trim(TRIM_SLICE, !*returns_all);
        *returns_all &= has_more;
        has_more
    }

    /// Huge pages are joined again between children; doing it during one would copy shared memory.
    pub(in crate::engine) fn share_heap(&mut self, is_shared: bool) {
        self.memory.defrag.rejoining = (!is_shared).then(Rejoining::start);
    }

    /// Grows from the least effort at the lower threshold to the most at the upper one.
    fn defrag_effort(&self, Usage { used, wasted, .. }: Usage) -> Option<u32> {
        let (config, stubborn) = (&self.config.memory, self.memory.defrag.stubborn_waste);
        let percent_wasted = (wasted * 100 / used.max(1)).min(1000) as u32;
        let excess = percent_wasted.checked_sub(config.defrag_threshold_lower)?;
        let span =
            config.defrag_threshold_upper.saturating_sub(config.defrag_threshold_lower).max(1);
        let extra = config.defrag_cycle_max.saturating_sub(config.defrag_cycle_min)
            * excess.min(span)
            / span;
        (wasted >= config.defrag_ignore_bytes && wasted > stubborn + stubborn / 4)
            .then_some(config.defrag_cycle_min + extra)
    }

    /// Does one slice of a pass, and tells how long to rest before the next. It waits for a forked
    /// child to end, since moving data would unshare all of it.
    pub(in crate::engine) fn compact(&mut self) -> Option<Millis> {
        let (mut pass, effort) =
            self.memory.defrag.pass.take_if(|_| !self.keyspace.usage_frozen)?;
        let large = self.config.memory.defrag_max_scan_fields;
        let goes_on =
            self.for_at_most(SLICE, |engine| engine.keyspace.defrag_some(&mut pass, large));
        self.memory.defrag.pass = Some((pass, effort));
        if !goes_on {
            self.end_defrag();
        }
        Some((SLICE * (100 - effort) / effort).as_millis() as Millis)
    }

    fn end_defrag(&mut self) {
        if self.memory.defrag.pass.take().is_some() {
            heap::stop_draining();
            self.memory.defrag.stubborn_waste = heap::usage().wasted;
        }
    }
}
