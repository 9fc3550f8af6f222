//! The `net` feature.
