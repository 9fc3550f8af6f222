//! The `codec` feature, and the crate's use by parsers.

mod adapter;
mod differential;
mod fairness;
mod limit;
mod memory;
mod parsers;
mod pressure;
mod read_buffer;
mod redis;
mod support;

/// `migrated.rs` states what both stacks must do. Only these imports differ between its two builds.
#[path = "."]
mod on_pooled_bytes {
    use pooled_bytes::{codec, PooledByteBuf as BytesMut};
    mod migrated;
}

#[path = "."]
#[allow(clippy::duplicate_mod)]
mod on_tokio_util {
    use bytes::BytesMut;
    use tokio_util::codec;
    mod migrated;
}
