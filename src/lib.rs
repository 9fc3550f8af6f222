//! Pooled byte buffers.
