//! The limits on what one XREAD or XREADGROUP returns. The first entry is always within them.

use crate::resp::{Mark, Reply};

pub struct Budget {
    start: Mark,
    max_count: usize,
    max_size: usize,
    written: usize,
    /// The value of `written` at which the present stream began, and that at which it must end.
    stream_start: usize,
    stream_end: usize,
}

impl Budget {
    pub fn new(out: &Reply<'_>, max_count: usize, max_size: usize) -> Self {
        Self { start: out.mark(), max_count, max_size, written: 0, stream_start: 0, stream_end: 0 }
    }

    /// `count` is the most entries that this stream may give.
    pub fn begin_stream(&mut self, count: usize) {
        self.stream_start = self.written;
        self.stream_end = self.written.saturating_add(count).min(self.max_count);
    }

    pub fn entries_left(&self) -> usize {
        self.stream_end - self.written
    }

    #[inline]
    pub fn is_spent(&self, out: &Reply<'_>) -> bool {
        self.entries_left() == 0
            || (self.written > 0 && out.written_since(self.start) >= self.max_size)
    }

    /// Writes as many of the entries as are allowed.
    #[inline]
    pub fn write<T>(
        &mut self,
        out: &mut Reply<'_>,
        entries: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Reply<'_>, T),
    ) {
        let mut entries = entries.into_iter();
        while !self.is_spent(out)
            && let Some(entry) = entries.next()
        {
            write(out, entry);
            self.written += 1;
        }
    }

    /// Makes an array of the entries since `start`, and counts them.
    pub fn end_stream(&self, out: &mut Reply<'_>, start: Mark) -> usize {
        let count = self.written - self.stream_start;
        out.insert(start, |out| out.array(count));
        count
    }
}
