//! Checks what clients saw of one list, to which they append unique values.
//!
//! Every reply shows the whole list, so the order of the writes is known, and the history is
//! linearizable exactly if all replies agree on that order, and none shows less than one that had
//! arrived before its request was sent.

/// A request that has been sent.
#[derive(Clone, Copy)]
pub struct Call {
    /// The length that replies had shown by then.
    pub seen: usize,
    /// What it appends, unless it only reads.
    pub value: Option<u64>,
}

#[derive(Default)]
pub struct History {
    /// The longest list that any reply has shown.
    list: Vec<u64>,
    pub writes: usize,
    pub reads: usize,
    /// Two replies disagree, so one of them showed a write that was lost.
    pub has_lost_a_write: bool,
    /// A read did not show a write that had been acknowledged or seen before.
    pub has_stale_read: bool,
}

impl History {
    pub fn call(&self, value: Option<u64>) -> Call {
        Call { seen: self.list.len(), value }
    }

    pub fn reply(&mut self, call: Call, shown: &[u64]) {
        let agrees = shown.starts_with(&self.list) || self.list.starts_with(shown);
        if call.value.is_some() {
            self.writes += 1;
            self.has_lost_a_write |= !agrees || shown.len() <= call.seen;
        } else {
            self.reads += 1;
            self.has_lost_a_write |= !agrees;
            self.has_stale_read |= shown.len() < call.seen;
        }
        if agrees && shown.len() > self.list.len() {
            self.list = shown.into();
        }
    }

    pub fn is_linearizable(&self) -> bool {
        !self.has_lost_a_write && !self.has_stale_read
    }
}

#[test]
fn lost_writes_and_stale_reads_are_told_apart() {
    let after_two_writes = |value, shown: &[u64]| {
        let mut history = History::default();
        let early = history.call(None);
        history.reply(history.call(Some(1)), &[1]);
        history.reply(history.call(Some(2)), &[1, 2]);
        history.reply(early, &[]);
        history.reply(history.call(value), shown);
        [history.has_lost_a_write, history.has_stale_read]
    };
    assert_eq!(after_two_writes(Some(3), &[1, 2, 3]), [false, false]);
    assert_eq!(after_two_writes(Some(3), &[1, 3]), [true, false]);
    assert_eq!(after_two_writes(None, &[1]), [false, true]);
}
