//! Memory for bytes that arrive.
