//! `CompositeByteBuf`.
