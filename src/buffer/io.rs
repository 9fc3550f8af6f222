//! Blocking input and output.

#![forbid(unsafe_code)]

use std::io::{self, Read, Write};

use bytes::BufMut;

use super::PooledByteBuf;

/// Bounds what one read commits and zeroes.
const MAX_READ: usize = 64 << 10;

/// Restores a buffer's length, also if a reader panics.
struct Filling<'a> {
    buffer: &'a mut PooledByteBuf,
    len: usize,
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        self.buffer.truncate(self.len);
    }
}

impl PooledByteBuf {
    /// Appends what one call to `reader.read` gives, up to `max` bytes and at most 64 KiB, and
    /// returns how many that was. Unless `max` is 0, a result of 0 is the end of the stream.
    ///
    /// The space is zeroed first, because a [`Read`] may look at it.
    ///
    /// ```
    /// let mut input: &[u8] = b"from a socket";
    /// let mut buf = pooled_bytes::PooledByteBuf::new();
    /// while buf.read_from(&mut input, 4096)? > 0 {}
    /// assert_eq!(buf, "from a socket");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The reader's error, or [`OutOfMemory`](io::ErrorKind::OutOfMemory) if the buffer is full
    /// and [`try_reserve`](Self::try_reserve) fails. The contents are then unchanged.
    #[track_caller]
    pub fn read_from<R: Read + ?Sized>(&mut self, reader: &mut R, max: usize) -> io::Result<usize> {
        let room = self.room_for(max.min(MAX_READ))?;
        let start = self.len();
        let mut filling = Filling {
            buffer: self,
            len: start,
        };
        filling.buffer.put_bytes(0, room);
        let count = reader.read(&mut filling.buffer[start..])?;
        if count > room {
            let message = format!("a reader claimed {count} bytes in a space of {room}");
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        filling.len += count;
        Ok(count)
    }

    /// Room for `wanted` bytes, or for fewer, but not for none of them.
    #[track_caller]
    fn room_for(&mut self, wanted: usize) -> io::Result<usize> {
        let allowed = wanted.min(self.remaining_mut().max(1));
        if self.try_reserve(allowed).is_err() {
            self.try_reserve(1)?;
        }
        Ok(wanted.min(self.window.spare()))
    }
}

/// Appends to the buffer. At the pool's limit or the buffer's maximum capacity it writes what
/// fits, and then fails with [`OutOfMemory`](io::ErrorKind::OutOfMemory).
impl Write for PooledByteBuf {
    #[inline]
    #[track_caller]
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = self.room_for(data.len())?;
        self.extend_from_slice(&data[..count]);
        Ok(count)
    }

    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
