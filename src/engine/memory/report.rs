//! Where the memory has gone, for INFO and MEMORY.

use crate::client::Role;
use crate::config::syntax::Named;
use crate::engine::Engine;
use crate::engine::server::InfoText;
use crate::keyspace::Db;
use crate::resp::Reply;
use crate::sys::heap::{self, Usage};
use crate::sys::resources;

/// Below this many bytes in use, no proportion means anything.
const TOO_SMALL_TO_JUDGE: usize = 5 << 20;

struct Breakdown {
    heap: Usage,
    peak: usize,
    resident: usize,
    at_start: usize,
    backlog: usize,
    replicas: usize,
    clients: usize,
    links: usize,
    aof_buffer: usize,
    tables: usize,
    keys: usize,
}

impl Breakdown {
    fn overhead(&self) -> usize {
        self.at_start
            + self.backlog
            + self.replicas
            + self.clients
            + self.links
            + self.aof_buffer
            + self.tables
    }

    fn data(&self) -> usize {
        self.heap.used.saturating_sub(self.overhead())
    }

    /// What has been allocated since start-up.
    fn grown(&self) -> usize {
        self.heap.used.saturating_sub(self.at_start)
    }

    /// The heap's pages that hold anything.
    fn active(&self) -> usize {
        self.heap.used + self.heap.wasted
    }

    /// The heap's pages that are in memory, whether in use or not.
    fn heap_resident(&self) -> usize {
        self.active() + self.heap.idle
    }
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

impl Engine {
    /// `maxmemory` in bytes; 0 is no limit.
    pub(in crate::engine) fn memory_limit(&self) -> usize {
        self.memory.limit
    }

    fn breakdown(&self) -> Breakdown {
        let (heap, databases) = (heap::usage(), self.keyspace.databases());
        let normal = self.clients.iter().filter(|(_, client)| client.role == Role::Normal);
        let (backlog, replicas) = self.stream_memory();
        Breakdown {
            heap,
            peak: self.stats.peak_memory.max(heap.used),
            resident: resources::resident_memory(),
            at_start: self.memory.at_start,
            backlog,
            replicas,
            clients: normal.map(|(id, _)| self.client_memory(id)).sum(),
            links: self.cluster_links_memory(),
            aof_buffer: self.aof_memory(),
            tables: databases
                .iter()
                .map(Db::overhead)
                .map(|(keys, deadlines)| keys + deadlines)
                .sum(),
            keys: databases.iter().map(Db::len).sum(),
        }
    }

    pub(in crate::engine) fn report_memory(&self, report: &mut InfoText) {
        let parts = self.breakdown();
        let used = parts.heap.used;
        let decimal = |part, whole| format!("{:.2}", ratio(part, whole));
        report.bytes("used_memory", used);
        report.bytes("used_memory_rss", parts.resident);
        report.bytes("used_memory_peak", parts.peak);
        report.field("used_memory_peak_perc", decimal(100 * used, parts.peak) + "%");
        report.field("used_memory_overhead", parts.overhead());
        report.field("used_memory_startup", parts.at_start);
        report.field("used_memory_dataset", parts.data());
        report.field("used_memory_dataset_perc", decimal(100 * parts.data(), parts.grown()) + "%");
        report.field("allocator_allocated", used);
        report.field("allocator_active", parts.active());
        report.field("allocator_resident", parts.heap_resident());
        report.field("allocator_muzzy", 0);
        report.bytes("total_system_memory", resources::physical_memory());
        self.report_script_memory(report);
        report.bytes("maxmemory", self.memory.limit);
        report.field("maxmemory_policy", self.config.memory.maxmemory_policy.name());
        report.field("allocator_frag_ratio", decimal(parts.active(), used));
        report.field("allocator_frag_bytes", parts.heap.wasted);
        report.field("allocator_rss_ratio", decimal(parts.heap_resident(), parts.active()));
        report.field("allocator_rss_bytes", parts.heap.idle);
        report.field("rss_overhead_ratio", decimal(parts.resident, parts.heap_resident()));
        report.field("rss_overhead_bytes", parts.resident as i64 - parts.heap_resident() as i64);
        report.field("mem_fragmentation_ratio", decimal(parts.resident, used));
        report.field("mem_fragmentation_bytes", parts.resident as i64 - used as i64);
        report.field("mem_not_counted_for_evict", self.uncounted_memory());
        report.field("mem_replication_backlog", parts.backlog);
        report.field("mem_total_replication_buffers", parts.backlog + parts.replicas);
        report.field("mem_clients_slaves", parts.replicas);
        report.field("mem_clients_normal", parts.clients);
        report.field("mem_cluster_links", parts.links);
        report.field("mem_aof_buffer", parts.aof_buffer);
        report.field("mem_allocator", "larder");
        let rehashing: usize = self.keyspace.databases().iter().map(Db::rehashing_overhead).sum();
        report.field("mem_overhead_db_hashtable_rehashing", rehashing);
        report.field("active_defrag_running", self.memory.defrag.effort());
        report.field("lazyfree_pending_objects", self.keyspace.lazy_free.pending());
        report.field("lazyfreed_objects", self.keyspace.lazy_free.freed());
    }

    /// The reply to MEMORY STATS.
    pub(in crate::engine) fn write_memory_stats(&self, out: &mut Reply<'_>) {
        let parts = self.breakdown();
        let sizes = [
            ("peak.allocated", parts.peak),
            ("total.allocated", parts.heap.used),
            ("startup.allocated", parts.at_start),
            ("replication.backlog", parts.backlog),
            ("clients.slaves", parts.replicas),
            ("clients.normal", parts.clients),
            ("cluster.links", parts.links),
            ("aof.buffer", parts.aof_buffer),
            ("overhead.total", parts.overhead()),
            ("keys.count", parts.keys),
            ("keys.bytes-per-key", parts.grown().checked_div(parts.keys).unwrap_or(0)),
            ("dataset.bytes", parts.data()),
            ("allocator.allocated", parts.heap.used),
            ("allocator.active", parts.active()),
            ("allocator.resident", parts.heap_resident()),
            ("allocator-fragmentation.bytes", parts.heap.wasted),
            ("fragmentation.bytes", parts.resident.saturating_sub(parts.heap.used)),
        ];
        let ratios = [
            ("dataset.percentage", ratio(100 * parts.data(), parts.grown())),
            ("peak.percentage", ratio(100 * parts.heap.used, parts.peak)),
            ("allocator-fragmentation.ratio", ratio(parts.active(), parts.heap.used)),
            ("fragmentation", ratio(parts.resident, parts.heap.used)),
        ];
        let databases =
            || self.keyspace.databases().iter().enumerate().filter(|(_, db)| !db.is_empty());
        out.map(sizes.len() + ratios.len() + databases().count());
        sizes.into_iter().for_each(|(name, size)| out.field(name).count(size));
        ratios.into_iter().for_each(|(name, ratio)| out.field(name).double(ratio));
        for (index, (keys, deadlines)) in databases().map(|(index, db)| (index, db.overhead())) {
            out.field(format!("db.{index}")).map(2);
            out.field("overhead.hashtable.main").count(keys);
            out.field("overhead.hashtable.expires").count(deadlines);
        }
    }

    /// The reply to MEMORY DOCTOR.
    pub(in crate::engine) fn diagnose_memory(&self) -> String {
        let parts = self.breakdown();
        let used = parts.heap.used;
        if used < TOO_SMALL_TO_JUDGE {
            return "The server holds too little for a diagnosis.\n".into();
        }
        let findings = [
            (
                parts.peak > used * 3 / 2,
                "The server once used over one and a half times what it does now.",
            ),
            (
                parts.heap.wasted > used / 4,
                "Many pages are partly empty. 'CONFIG SET activedefrag yes' compacts them.",
            ),
            (
                parts.resident > parts.active() * 3 / 2 + 2 * TOO_SMALL_TO_JUDGE,
                "Much is resident outside the heap. Try MEMORY PURGE, and see the scripts' memory in INFO.",
            ),
            (
                parts.clients > used / 4,
                "Clients' buffers take over a quarter of the memory. CLIENT LIST shows whose.",
            ),
            (
                parts.replicas > used / 4,
                "Writes that wait for replicas take over a quarter of the memory. A replica is lagging.",
            ),
        ];
        let text: String = findings
            .iter()
            .filter(|(applies, _)| *applies)
            .map(|(_, finding)| format!("{finding}\n"))
            .collect();
        if text.is_empty() { "Nothing is wrong with the memory.\n".into() } else { text }
    }
}
