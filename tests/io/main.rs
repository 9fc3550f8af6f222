//! The `io` feature.
