//! Pieces that read as one buffer.
