//! Where the memory has gone, for INFO and MEMORY.

use std::sync::LazyLock;

use crate::client::Role;
use crate::config::syntax::Named;
use crate::engine::Engine;
use crate::engine::core::{Fixed, InfoText};
use crate::keyspace::Db;
use crate::resp::Reply;
use crate::sys::heap::{self, Usage};
use crate::sys::resources;

/// Below this many bytes in use, no proportion means anything.
const TOO_SMALL_TO_JUDGE: usize = 5 << 20;

static SYSTEM_MEMORY: LazyLock<usize> = LazyLock::new(resources::physical_memory);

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
    fn of(engine: &Engine) -> Self {
        let heap = heap::usage();
        let databases = engine.core.keyspace.databases();
        let normal = engine.core.clients.iter().filter(|(_, client)| client.role == Role::Normal);
        let (backlog, replicas) = engine.replication.stream_memory(&engine.core);
        Self {
            heap,
            peak: engine.core.stats.peak_memory.max(heap.used),
            resident: resources::resident_memory(),
            at_start: engine.memory.at_start,
            backlog,
            replicas,
            clients: normal.map(|(id, _)| engine.client_memory(id)).sum(),
            links: engine.cluster.as_ref().map_or(0, |cluster| cluster.links_memory(&engine.core)),
            aof_buffer: engine.aof.footprint(),
            tables: databases
                .iter()
                .map(Db::overhead)
                .map(|(keys, deadlines)| keys + deadlines)
                .sum(),
            keys: databases.iter().map(Db::len).sum(),
        }
    }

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

pub fn report(engine: &Engine, info: &mut InfoText) {
    let parts = Breakdown::of(engine);
    let used = parts.heap.used;
    let decimal = |part, whole| Fixed(ratio(part, whole), 2);
    info.bytes("used_memory", used);
    info.bytes("used_memory_rss", parts.resident);
    info.bytes("used_memory_peak", parts.peak);
    info.field("used_memory_peak_perc", (decimal(100 * used, parts.peak), "%"));
    info.field("used_memory_overhead", parts.overhead());
    info.field("used_memory_startup", parts.at_start);
    info.field("used_memory_dataset", parts.data());
    info.field("used_memory_dataset_perc", (decimal(100 * parts.data(), parts.grown()), "%"));
    info.field("allocator_allocated", used);
    info.field("allocator_active", parts.active());
    info.field("allocator_resident", parts.heap_resident());
    info.field("allocator_muzzy", 0);
    info.bytes("total_system_memory", *SYSTEM_MEMORY);
    engine.scripting.report_memory(info);
    info.bytes("maxmemory", engine.memory.limit());
    info.field("maxmemory_policy", engine.core.config.memory.maxmemory_policy.name());
    info.field("allocator_frag_ratio", decimal(parts.active(), used));
    info.field("allocator_frag_bytes", parts.heap.wasted);
    info.field("allocator_rss_ratio", decimal(parts.heap_resident(), parts.active()));
    info.field("allocator_rss_bytes", parts.heap.idle);
    info.field("rss_overhead_ratio", decimal(parts.resident, parts.heap_resident()));
    info.field("rss_overhead_bytes", parts.resident as i64 - parts.heap_resident() as i64);
    info.field("mem_fragmentation_ratio", decimal(parts.resident, used));
    info.field("mem_fragmentation_bytes", parts.resident as i64 - used as i64);
    info.field("mem_not_counted_for_evict", engine.uncounted_buffers());
    info.field("mem_replication_backlog", parts.backlog);
    info.field("mem_total_replication_buffers", parts.backlog + parts.replicas);
    info.field("mem_clients_slaves", parts.replicas);
    info.field("mem_clients_normal", parts.clients);
    info.field("mem_cluster_links", parts.links);
    info.field("mem_aof_buffer", parts.aof_buffer);
    info.field("mem_allocator", "larder");
    let rehashing: usize =
        engine.core.keyspace.databases().iter().map(Db::rehashing_overhead).sum();
    info.field("mem_overhead_db_hashtable_rehashing", rehashing);
    info.field("active_defrag_running", engine.memory.defrag.effort());
    info.field("lazyfree_pending_objects", engine.core.keyspace.lazy_free.pending());
    info.field("lazyfreed_objects", engine.core.keyspace.lazy_free.freed());
}

/// The reply to MEMORY STATS.
pub fn write_stats(engine: &Engine, out: &mut Reply<'_>) {
    let parts = Breakdown::of(engine);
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
        || engine.core.keyspace.databases().iter().enumerate().filter(|(_, db)| !db.is_empty());
    out.map(sizes.len() + ratios.len() + databases().count());
    for (name, size) in sizes {
        out.field(name).count(size);
    }
    for (name, ratio) in ratios {
        out.field(name).double(ratio);
    }
    for (index, (keys, deadlines)) in databases().map(|(index, db)| (index, db.overhead())) {
        out.field(format!("db.{index}")).map(2);
        out.field("overhead.hashtable.main").count(keys);
        out.field("overhead.hashtable.expires").count(deadlines);
    }
}

/// The reply to MEMORY DOCTOR.
pub fn diagnose(engine: &Engine) -> String {
    let parts = Breakdown::of(engine);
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
            "Many pages are partly empty. 'CONFIG SET activedefrag yes' defragments them.",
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
