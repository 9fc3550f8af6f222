//! What the ways of running `BytesMut` code ask of the heap, and what they keep there.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "codec")]
mod adapter;
mod counting;
mod extend_with;
