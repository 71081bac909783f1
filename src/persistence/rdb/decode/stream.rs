//! The layouts of a stream; each adds to the one before it.

use super::{Approximations, Decoder, counted, trailers};
use crate::collections::Corrupt;
use crate::persistence::rdb::error::{Result, ensure};
use crate::persistence::rdb::format::layout;
use crate::persistence::rdb::source::Source;
use crate::value::Stream;
use crate::value::stream::{Group, Id, Node, SavedConsumer, StreamCounters};

impl Decoder<'_, '_> {
    pub(super) fn stream(&mut self, layout: u8) -> Result<Stream> {
        let source = &mut *self.source;
        let approximations = &mut self.context.approximations;
        let nodes = counted(source, node)?;
        let stated_len = source.number()?;
        let last_id = id(source)?;
        // Early releases miscounted when they trimmed, and later ones carry the count along.
        let len: u64 = nodes.iter().map(|node| node.live() as u64).sum();
        approximations.recounted_streams += u64::from(len != stated_len);
        let mut counters =
            StreamCounters { last_id, max_deleted_id: Id::MIN, entries_added: len.max(stated_len) };
        if layout >= layout::STREAM_2 {
            let _first_id = id(source)?;
            counters.max_deleted_id = id(source)?;
            counters.entries_added = source.number()?;
        }
        let mut stream = Stream::restore(nodes, len, counters)?;
        for _ in 0..source.number()? {
            let name = source.owned_string()?;
            let group = group(source, layout, &stream, approximations)?;
            ensure(stream.add_group(&name, group), "stream with a duplicate group")?;
        }
        if layout >= layout::STREAM_4 {
            approximations.forgotten_producers += skip_producers(source)?;
        }
        Ok(stream)
    }
}

fn node(source: &mut Source<'_>) -> Result<Node> {
    let master =
        source.string()?.try_into().map_err(|_| Corrupt("stream node whose key is not an ID"))?;
    Ok(Node::from_untrusted(Id::from_bytes(master), trailers::lengthen(source.owned_string()?))?)
}

fn group(
    source: &mut Source<'_>,
    layout: u8,
    stream: &Stream,
    approximations: &mut Approximations,
) -> Result<Group> {
    let last_id = id(source)?;
    let entries_read = match layout {
        layout::STREAM_1 => stream.ordinal_of(last_id),
        _ => i64::try_from(source.number()?).ok(),
    };
    let pending =
        counted(source, |source| Ok((raw_id(source)?, source.millis()?, source.number()?)))?;
    let mut consumers = counted(source, |source| consumer(source, layout))?;
    if layout >= layout::STREAM_5 {
        let released = counted(source, raw_id)?;
        approximations.released_entries += released.len() as u64;
        adopt(released, &mut consumers);
    }
    Ok(Group::restore(last_id, entries_read, pending, consumers)?)
}

fn consumer(source: &mut Source<'_>, layout: u8) -> Result<SavedConsumer> {
    let name = source.owned_string()?;
    let seen_at = source.millis()?;
    let active_at = if layout >= layout::STREAM_3 { source.millis()? } else { seen_at };
    let active_at = Some(active_at).filter(|&time| time != -1);
    Ok(SavedConsumer { name, seen_at, active_at, pending: counted(source, raw_id)? })
}

fn id(source: &mut Source<'_>) -> Result<Id> {
    Ok(Id { ms: source.number()?, seq: source.number()? })
}

fn raw_id(source: &mut Source<'_>) -> Result<Id> {
    source.array().map(Id::from_bytes)
}

/// Passes over the IDs by which Redis 8.6 recognises a repeated XADD, and counts their producers.
fn skip_producers(source: &mut Source<'_>) -> Result<u64> {
    let _lifetime = source.number()?;
    let _capacity = source.number()?;
    let producers = source.number()?;
    for _ in 0..producers {
        source.string()?;
        for _ in 0..source.number()? {
            source.string()?;
            id(source)?;
        }
    }
    let _added = source.number()?;
    let _repeated = source.number()?;
    Ok(producers)
}

/// Gives the entries that belong to nobody to the consumer without a name, as XPENDING shows them
/// in Redis. They keep their time of delivery, so anyone can claim them at once.
fn adopt(released: Vec<Id>, consumers: &mut Vec<SavedConsumer>) {
    match consumers.iter_mut().find(|consumer| consumer.name.is_empty()) {
        Some(nameless) => nameless.pending.extend(released),
        None if released.is_empty() => {}
        None => consumers.push(SavedConsumer {
            name: Vec::new(),
            seen_at: 0,
            active_at: None,
            pending: released,
        }),
    }
}
