//! Copying and buffering for tokio.
