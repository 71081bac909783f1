//! The sizes at which values leave their compact encodings.

use crate::config::directive::section;
use crate::config::syntax::{INT_MAX, Int, LONG_MAX, Size};

section! {
    encoding: Encoding;

    /// Most fields of a hash that is stored as a listpack.
    "hash-max-listpack-entries" => hash_max_listpack_entries: usize = "512", Int(0, LONG_MAX), alias("hash-max-ziplist-entries");
    /// Longest field or value of such a hash.
    "hash-max-listpack-value" => hash_max_listpack_value: usize = "64", Size(0, LONG_MAX), alias("hash-max-ziplist-value");
    /// Size of a list's nodes: so many elements, or -1 to -5 for 4, 8, 16, 32 or 64 KiB.
    "list-max-listpack-size" => list_max_listpack_size: i32 = "-2", Int(-INT_MAX - 1, INT_MAX), alias("list-max-ziplist-size");
    /// Nodes at each end of a list that stay uncompressed; 0 compresses none.
    "list-compress-depth" => list_compress_depth: usize = "0", Int(0, INT_MAX);
    /// Most members of a set that is stored as sorted integers.
    "set-max-intset-entries" => set_max_intset_entries: usize = "512", Int(0, LONG_MAX);
    /// Most members of a set that is stored as a listpack.
    "set-max-listpack-entries" => set_max_listpack_entries: usize = "128", Int(0, LONG_MAX);
    /// Longest member of such a set.
    "set-max-listpack-value" => set_max_listpack_value: usize = "64", Size(0, LONG_MAX);
    /// Most members of a sorted set that is stored as a listpack.
    "zset-max-listpack-entries" => zset_max_listpack_entries: usize = "128", Int(0, LONG_MAX), alias("zset-max-ziplist-entries");
    /// Longest member of such a sorted set.
    "zset-max-listpack-value" => zset_max_listpack_value: usize = "64", Size(0, LONG_MAX), alias("zset-max-ziplist-value");
    /// Largest HyperLogLog that is stored sparsely.
    "hll-sparse-max-bytes" => hll_sparse_max_bytes: usize = "3000", Size(0, LONG_MAX);
    /// Largest node of a stream; 0 is no limit.
    "stream-node-max-bytes" => stream_node_max_bytes: usize = "4096", Size(0, LONG_MAX);
    /// Most entries in a node of a stream; 0 is no limit.
    "stream-node-max-entries" => stream_node_max_entries: usize = "100", Int(0, LONG_MAX);
    /// Seconds for which XADD IDMP recognises a repeated entry, unless XCFGSET says otherwise.
    "stream-idmp-duration" => stream_idmp_duration: u64 = "100", Int(1, 86_400);
    /// Entries of each producer that it recognises.
    "stream-idmp-maxsize" => stream_idmp_maxsize: usize = "100", Int(1, 10_000);
}
