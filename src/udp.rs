//! Frames in datagrams.
