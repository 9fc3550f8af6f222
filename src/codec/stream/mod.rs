//! Streams and sinks of frames over a transport, and the buffers behind them.

mod framed;
mod framed_read;
mod framed_write;
mod members;
mod reader;
mod writer;

pub use framed::{Framed, FramedParts};
pub use framed_read::FramedRead;
pub use framed_write::FramedWrite;

use crate::intake::empty_in;

/// The first read size and the back-pressure boundary, as in tokio-util.
const DEFAULT_CAPACITY: usize = 8 * 1024;
