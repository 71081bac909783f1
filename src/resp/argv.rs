//! The words of one command, borrowed or owned.

use std::ops::Index;

use super::{Protocol, Reply};

/// Where a word lies in a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

/// A run of words that borrow from the buffer they arrived in.
#[derive(Clone, Copy, Debug, Default)]
pub struct Words<'a> {
    text: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Words<'a> {
    #[inline]
    pub fn new(text: &'a [u8], spans: &'a [Span]) -> Self {
        Self { text, spans }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.text[span.start..span.end])
    }

    /// The first `count` words, or all if there are fewer.
    #[inline]
    pub fn take(self, count: usize) -> Self {
        Self { spans: &self.spans[..count.min(self.len())], ..self }
    }

    /// All but the first `count` words.
    #[inline]
    pub fn skip(self, count: usize) -> Self {
        Self { spans: &self.spans[count.min(self.len())..], ..self }
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        self.spans.iter().map(|span| &self.text[span.start..span.end])
    }

    /// The words two at a time; an odd one at the end is left out.
    #[inline]
    pub fn pairs(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let word = |span: &Span| &self.text[span.start..span.end];
        self.spans.as_chunks().0.iter().map(move |[first, second]| (word(first), word(second)))
    }

    /// The length of what [`Self::encode`] appends.
    pub fn encoded_len(self) -> usize {
        let header = |count: usize| "$\r\n".len() + 1 + count.max(1).ilog10() as usize;
        let word = |word: &[u8]| header(word.len()) + word.len() + "\r\n".len();
        header(self.len()) + self.iter().map(word).sum::<usize>()
    }

    /// A bound on that, in constant time.
    #[inline]
    pub fn encoded_len_at_most(self) -> usize {
        const FRAMING: usize = 16;
        let (Some(first), Some(last)) = (self.spans.first(), self.spans.last()) else {
            return FRAMING;
        };
        last.end.saturating_sub(first.start) + FRAMING * (self.len() + 1)
    }

    /// Appends the words to `out` as a request.
    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        Reply::new(out, Protocol::Resp2).bulks(self.iter());
    }
}

impl Index<usize> for Words<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        &self.text[self.spans[index].start..self.spans[index].end]
    }
}

/// Words that outlive the read buffer, in two allocations that can be reused.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Argv {
    text: Vec<u8>,
    spans: Vec<Span>,
}

impl Argv {
    #[inline]
    pub fn words(&self) -> Words<'_> {
        Words::new(&self.text, &self.spans)
    }

    #[inline]
    pub fn push(&mut self, word: &[u8]) {
        self.spans.push(Span { start: self.text.len(), end: self.text.len() + word.len() });
        self.text.extend_from_slice(word);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.text.clear();
        self.spans.clear();
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        self.text.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

impl From<Words<'_>> for Argv {
    fn from(words: Words<'_>) -> Self {
        let text = Vec::with_capacity(words.iter().map(<[u8]>::len).sum());
        let mut argv = Self { text, spans: Vec::with_capacity(words.len()) };
        argv.extend(words.iter());
        argv
    }
}

impl<W: AsRef<[u8]>> Extend<W> for Argv {
    fn extend<I: IntoIterator<Item = W>>(&mut self, words: I) {
        words.into_iter().for_each(|word| self.push(word.as_ref()));
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for Argv {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Self {
        let mut argv = Self::default();
        argv.extend(words);
        argv
    }
}
