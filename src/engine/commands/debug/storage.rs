//! DEBUG OBJECT, HTSTATS and HTSTATS-KEY: how values and tables lie in memory.

use std::fmt::Write as _;

use crate::collections::dict::{Chains, DictStats};
use crate::collections::quicklist::Quicklist;
use crate::command_spec::{Args, CommandError};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::keyspace::usage;
use crate::persistence::rdb::payload;
use crate::value::{List, Typed};

pub fn object(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let db = call.client().db;
    let keyspace = &call.engine.core.keyspace;
    let config = &call.engine.core.config;
    let entry = keyspace.databases()[db].get(args.bytes()?).ok_or(CommandError::NoSuchKey)?;
    let used = entry.usage();
    let idle = usage::idle_seconds(entry.usage(), keyspace.now);
    let len = payload::serialized_len(entry, config)
        .map_err(|error| CommandError::other(error.to_string()))?;
    let nodes = List::view(entry).and_then(List::as_quicklist).map(describe_nodes);
    let text = format!(
        "Value at:{:p} refcount:1 encoding:{} serializedlength:{len} lru:{used} lru_seconds_idle:{idle}{}",
        entry.key().as_ptr(),
        entry.encoding(),
        nodes.unwrap_or_default()
    );
    call.out().status(text);
    Ok(Flow::Done)
}

fn describe_nodes(list: &Quicklist) -> String {
    let nodes = list.blocks().len();
    let limits = list.limits();
    let size: usize =
        list.blocks().map(|block| block.expanded_len.unwrap_or(block.bytes.len())).sum();
    format!(
        " ql_nodes:{nodes} ql_avg_node:{:.2} ql_listpack_max:{} ql_compressed:{} ql_uncompressed_size:{size}",
        list.len() as f64 / nodes as f64,
        limits.fill,
        u8::from(limits.depth > 0)
    )
}

pub fn table_of_database(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let index = usize::try_from(args.int()?).ok();
    let db = index.and_then(|index| call.engine.core.keyspace.databases().get(index));
    let db = db.ok_or(CommandError::Plain("Out of range database"))?;
    let text = format!(
        "[Dictionary HT]\n{}[Expires HT]\nNo table: {} keys carry their own deadline\n",
        describe_tables(&db.dict_stats(), args.accept("FULL")),
        db.volatile()
    );
    call.out().verbatim(b"txt", text);
    Ok(Flow::Done)
}

pub fn table_of_key(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let mut keys = call.keys();
    let entry = keys.inspect(args.bytes()?).ok_or(CommandError::NoSuchKey)?;
    let dict_stats = entry.value().and_then(|value| value.stored().dict_stats());
    let dict_stats = dict_stats.ok_or(CommandError::Plain(
        "The value stored at the specified key is not represented using an hash table",
    ))?;
    call.out().verbatim(b"txt", describe_tables(&dict_stats, args.accept("FULL")));
    Ok(Flow::Done)
}

fn describe_tables(dict_stats: &DictStats, is_full: bool) -> String {
    let mut text = "Hash table 0 stats (main hash table):\n".to_owned();
    text += &describe_chains(&dict_stats.main, is_full);
    if !dict_stats.target.is_empty() {
        text += "Hash table 1 stats (rehashing target):\n";
        text += &describe_chains(&dict_stats.target, is_full);
    }
    text
}

/// Redis's labels. What it calls a slot is a bucket here, which has room for several items.
fn describe_chains(chains: &Chains, is_full: bool) -> String {
    let buckets: usize = chains.values().sum();
    let items: usize = chains.iter().map(|(length, count)| length * count).sum();
    if items == 0 {
        return "No stats available for empty dictionaries\n".into();
    }
    let mut text = format!(" table size: {buckets}\n number of elements: {items}\n");
    if is_full {
        let used = buckets - chains.get(&0).unwrap_or(&0);
        let longest = chains.keys().max().unwrap_or(&0);
        let mean = items as f64 / used as f64;
        let _ = writeln!(
            text,
            " different slots: {used}\n max chain length: {longest}\n avg chain length (counted): \
             {mean:.2}\n avg chain length (computed): {mean:.2}\n Chain length distribution:"
        );
        for (length, &count) in chains {
            let share = 100.0 * count as f64 / buckets as f64;
            let _ = writeln!(text, "   {length}: {count} ({share:.2}%)");
        }
    }
    text
}
