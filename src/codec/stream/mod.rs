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
use crate::{Pool, PooledByteBuf};

/// The first read size and the back-pressure boundary, as in tokio-util.
const DEFAULT_CAPACITY: usize = 8 * 1024;

/// Moves `buf` to `pool`. If that has no room, the bytes stay where they are until they are
/// consumed.
fn rehome(buf: &mut PooledByteBuf, pool: &Pool) {
    if buf.is_empty() {
        *buf = PooledByteBuf::new();
    } else if let Ok(mut moved) = pool.try_alloc(buf.len()) {
        moved.extend_from_slice(buf);
        *buf = moved;
    }
}
