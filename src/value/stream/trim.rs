//! Removes a stream's oldest entries.

use std::ops::ControlFlow;

use super::{Groups, Id, Node, Stream};

/// What a trimmed stream keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threshold {
    MaxLen(usize),
    MinId(Id),
}

/// What removing an entry does about the groups that refer to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum References {
    /// It stays pending in them.
    #[default]
    Keep,
    /// It counts as acknowledged in all of them.
    Delete,
    /// It is not removed until all of them have read and acknowledged it.
    Acknowledged,
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    /// `~`: stops at the first node that cannot be removed whole.
    pub is_approximate: bool,
    /// Stops before a node that could take the number of removed entries past this.
    pub limit: usize,
    pub references: References,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trimmed {
    pub removed: usize,
    /// An entry was removed although an older one had to stay.
    pub left_gaps: bool,
}

impl Threshold {
    fn drops(self, id: Id, len: usize) -> bool {
        match self {
            Self::MaxLen(most) => len > most,
            Self::MinId(lowest) => id < lowest,
        }
    }

    fn drops_whole(self, node: &Node, len: usize) -> bool {
        self.drops(node.last(), len - node.live() + 1)
    }
}

impl Stream {
    /// Trims the stream. `released` gets the group's name and the ID of each pending entry that
    /// [`References::Delete`] acknowledges.
    pub fn trim(&mut self, trim: Trim, mut released: impl FnMut(&[u8], Id)) -> Trimmed {
        let (entries, groups) = self.parts();
        let before = entries.len();
        let mut index = 0;
        let mut has_spared = false;
        let mut left_gaps = false;
        let references = if groups.is_empty() { References::Keep } else { trim.references };
        while let Some(node) = entries.log.nodes().get(index) {
            let mut len = entries.len();
            let nodes = entries.log.nodes().len();
            let is_whole = trim.threshold.drops_whole(node, len);
            if before - len + node.live() > trim.limit || (trim.is_approximate && !is_whole) {
                break;
            }
            if is_whole && references == References::Keep {
                entries.log.remove_node(index);
                continue;
            }
            let mut is_done = !is_whole;
            let decide = |id| {
                let unread = references == References::Acknowledged && groups.is_unread(id);
                if unread || !trim.threshold.drops(id, len) {
                    is_done = true;
                    return ControlFlow::Break(());
                }
                let goes = groups.release(id, references, &mut released);
                len -= usize::from(goes);
                left_gaps |= has_spared && goes;
                has_spared |= !goes;
                ControlFlow::Continue(goes)
            };
            entries.log.edit(index, |node| node.delete_from_front(decide));
            if is_done {
                break;
            }
            // A node that lost its last entry is gone, and the next one has its index.
            index += usize::from(entries.log.nodes().len() == nodes);
        }
        if entries.len() != before {
            entries.find_first();
        }
        Trimmed { removed: before - entries.len(), left_gaps }
    }
}

impl Groups {
    /// Applies `references` to the groups for the entry `id`, and tells whether it may be removed.
    pub fn release(
        &mut self,
        id: Id,
        references: References,
        mut released: impl FnMut(&[u8], Id),
    ) -> bool {
        match references {
            References::Keep => true,
            References::Acknowledged => !self.by_name.values().any(|group| group.needs(id)),
            References::Delete => {
                for (name, group) in &mut self.by_name {
                    if group.acknowledge(id) {
                        released(name, id);
                    }
                }
                true
            }
        }
    }

    fn is_unread(&self, id: Id) -> bool {
        self.by_name.values().any(|group| id > group.last_id)
    }
}
