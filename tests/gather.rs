//! Gathering writes.
