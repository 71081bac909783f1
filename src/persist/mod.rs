//! The data on disk.
