//! The steps of a lookup one by one, so that those of several keys can overlap.

use std::ptr;

use super::bucket::Bucket;

/// The bucket of a key, and its tag there.
pub struct Probe<'a, T> {
    bucket: &'a Bucket<T>,
    tag: u8,
}

impl<'a, T> Probe<'a, T> {
    #[inline(always)]
    pub(super) fn new(bucket: &'a Bucket<T>, tag: u8) -> Self {
        Self { bucket, tag }
    }

    /// Starts loading the bucket.
    #[inline(always)]
    pub fn prefetch(self) {
        self.bucket.prefetch();
    }

    /// Visits the items that may have the key, going by their tags, without touching them.
    #[inline(always)]
    pub fn candidates(self, mut visit: impl FnMut(&'a T)) {
        let mut next = Some(self.bucket);
        while let Some(bucket) = next {
            let found = bucket.candidates(self.tag).map(&mut visit).count();
            next = bucket.next().filter(|_| found == 0);
        }
    }
}

impl<T> Clone for Probe<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Probe<'_, T> {}

impl<T> PartialEq for Probe<'_, T> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self.bucket, other.bucket) && self.tag == other.tag
    }
}
