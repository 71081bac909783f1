//! Gives memory back: `activedefrag`, and the C library's free lists.

use std::time::Duration;

use crate::config::sections::memory::Memory;
use crate::engine::Core;
use crate::keyspace::DefragPass;
use crate::sys::clock::Millis;
use crate::sys::heap::{self, Keep, Usage};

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

struct Pass {
    progress: DefragPass,
    /// The percentage of the processor that it may take. It only rises.
    effort: u32,
    /// The bytes in use when it began.
    used: usize,
}

#[derive(Default)]
pub struct Defrag {
    pass: Option<Pass>,
    /// The bytes that were still wasted after the last pass, which another would not win back.
    stubborn_waste: usize,
    /// The most bytes held outside the slabs since the last purge.
    outside_peak: usize,
    /// The heap's size when it last moved, and when that was, until it has settled.
    moved_to: usize,
    moved_at: Option<Millis>,
    /// The heap has settled, and has yet to return its last empty page.
    returns_all: bool,
}

/// Has the lazy free thread purge, by being dropped there.
struct Purge;

impl Drop for Purge {
    fn drop(&mut self) {
        heap::purge_outside_slabs();
    }
}

impl Defrag {
    /// The percentage of the processor that the pass under way may take.
    pub fn effort(&self) -> u32 {
        self.pass.as_ref().map_or(0, |pass| pass.effort)
    }

    /// Decides whether memory is worth winning back.
    pub fn cron(&mut self, core: &mut Core) {
        let usage = heap::usage();
        self.return_spare_memory(core, usage);
        self.stubborn_waste = self.stubborn_waste.min(usage.wasted);
        if !core.config.memory.activedefrag {
            self.end_pass();
        } else if let Some(effort) = self.effort_for(&core.config.memory, usage) {
            let pass = self.pass.get_or_insert_with(|| {
                heap::drain_sparse_pages();
                Pass { progress: DefragPass::default(), effort, used: usage.used }
            });
            pass.effort = pass.effort.max(effort);
        }
        core.stats.defrag.follow(self.pass.is_some(), core.keyspace.now);
    }

    fn return_spare_memory(&mut self, core: &mut Core, usage: Usage) {
        let Usage { used, outside_slabs, idle, .. } = usage;
        let now = core.now();
        // Defragmentation empties pages without changing what is in use.
        let has_emptied = idle > heap::SPARE && self.moved_at.is_none();
        if used.abs_diff(self.moved_to) > SETTLED_BYTES || has_emptied {
            self.moved_to = used;
            self.moved_at = Some(now);
        }
        let has_settled = self.moved_at.take_if(|moved| now - *moved >= SETTLED_AFTER).is_some();
        if has_settled {
            self.returns_all = true;
            if self.pass.is_none() {
                heap::stop_draining();
            }
        }
        self.outside_peak = outside_slabs.max(self.outside_peak);
        let worth = if has_settled { WORTH_PURGING_SETTLED } else { WORTH_PURGING + outside_slabs };
        if self.outside_peak - outside_slabs > worth {
            self.outside_peak = 0;
            core.keyspace.lazy_free.send(Purge, 0);
        } else if has_settled && self.outside_peak < QUICK_TO_PURGE {
            heap::purge_outside_slabs();
        }
    }

    /// Returns one slice of empty pages to the system, and tells whether more are to go.
    pub fn trim_heap(&mut self) -> bool {
        let keep = if self.returns_all { Keep::Nothing } else { Keep::Spare };
        let has_more = heap::trim(TRIM_SLICE, keep);
        self.returns_all &= has_more;
        has_more
    }

    /// Grows from the least effort at the lower threshold to the most at the upper one.
    fn effort_for(&self, config: &Memory, Usage { used, wasted, .. }: Usage) -> Option<u32> {
        let percent_wasted = (wasted * 100 / used.max(1)).min(1000) as u32;
        let excess = percent_wasted.checked_sub(config.defrag_threshold_lower)?;
        let span =
            config.defrag_threshold_upper.saturating_sub(config.defrag_threshold_lower).max(1);
        let extra = config.defrag_cycle_max.saturating_sub(config.defrag_cycle_min)
            * excess.min(span)
            / span;
        let has_grown = wasted > self.stubborn_waste + self.stubborn_waste / 4;
        (wasted >= config.defrag_ignore_bytes && has_grown)
            .then_some(config.defrag_cycle_min + extra)
    }

    /// Does one slice of a pass, and tells how long to rest before the next. It waits for a forked
    /// child to end, since moving data would unshare all of it.
    pub fn run_slice(&mut self, core: &mut Core) -> Option<Millis> {
        let Pass { progress, effort, .. } =
            self.pass.as_mut().filter(|_| !core.keyspace.usage_frozen)?;
        let rest = SLICE * (100 - *effort) / *effort;
        let large = core.config.memory.defrag_max_scan_fields;
        if !core.for_at_most(SLICE, |core| core.keyspace.defrag_some(progress, large)) {
            self.end_pass();
        }
        Some(rest.as_millis() as Millis)
    }

    fn end_pass(&mut self) {
        let Some(pass) = self.pass.take() else { return };
        heap::stop_draining();
        let Usage { used, wasted, .. } = heap::usage();
        // What was freed during the pass lay in pages that it was not draining.
        self.stubborn_waste = wasted.saturating_sub(pass.used.saturating_sub(used));
    }
}
