//! The layouts of a stream; each adds to the one before it.

use super::{Decoder, counted, trailers};
use crate::collections::Corrupt;
use crate::persistence::rdb::error::{Result, ensure};
use crate::persistence::rdb::format::layout;
use crate::persistence::rdb::source::Source;
use crate::value::Stream;
use crate::value::stream::{Group, Id, Node, Producers, SavedConsumer, StreamCounters, Window};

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
            let group = group(source, layout, &stream)?;
            ensure(stream.add_group(&name, group), "stream with a duplicate group")?;
        }
        if layout >= layout::STREAM_4 {
            let producers = producers(source)?;
            // Redis writes this part for every stream, and one that never used it needs no newer file.
            if producers.added > 0
                || producers.iter().len() > 0
                || producers.window() != Window::USUAL
            {
                let window = producers.window();
                *stream.producers_mut(window) = producers;
            }
        }
        Ok(stream)
    }
}

fn node(source: &mut Source<'_>) -> Result<Node> {
    let master =
        source.string()?.try_into().map_err(|_| Corrupt("stream node whose key is not an ID"))?;
    Ok(Node::from_untrusted(Id::from_bytes(master), trailers::lengthen(source.owned_string()?))?)
}

fn group(source: &mut Source<'_>, layout: u8, stream: &Stream) -> Result<Group> {
    let last_id = id(source)?;
    let entries_read = match layout {
        layout::STREAM_1 => stream.ordinal_of(last_id),
        _ => i64::try_from(source.number()?).ok(),
    };
    let pending =
        counted(source, |source| Ok((raw_id(source)?, source.millis()?, source.number()?)))?;
    let consumers = counted(source, |source| consumer(source, layout))?;
    let released = if layout >= layout::STREAM_5 { counted(source, raw_id)? } else { Vec::new() };
    Ok(Group::restore(last_id, entries_read, pending, consumers, released)?)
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

fn producers(source: &mut Source<'_>) -> Result<Producers> {
    let window = Window { seconds: source.number()?, entries: source.number()? as usize };
    let is_sound = (1..=Window::MOST.seconds).contains(&window.seconds)
        && (1..=Window::MOST.entries).contains(&window.entries);
    ensure(is_sound, "stream whose limits for producers are out of range")?;
    let mut producers = Producers::new(window);
    for _ in 0..source.number()? {
        let name = source.owned_string()?;
        for _ in 0..source.number()? {
            producers.restore(&name, &source.owned_string()?, id(source)?);
        }
    }
    producers.added = source.number()?;
    producers.duplicates = source.number()?;
    Ok(producers)
}
