//! The items that the line and chunk codecs send.

use std::io;

use super::{append, append_payload};
use crate::codec::WriteQueue;
use crate::{CompositeByteBuf, PooledByteBuf, PooledBytes};

/// Text, or a pooled buffer. Other crates cannot name this trait.
///
/// It lets each codec keep a single `Encoder` impl. With a second one, the compiler would not know
/// a sink's error type until it knew the item's, which breaks programs that use the error first.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is neither `AsRef<str>` nor a pooled buffer",
    label = "this codec sends text"
)]
pub trait Text: Sized {
    #[doc(hidden)]
    fn copy_to(self, dst: &mut PooledByteBuf, ending: &[u8]) -> io::Result<()>;

    #[doc(hidden)]
    #[inline]
    fn link_to(self, dst: &mut WriteQueue, ending: &[u8]) -> io::Result<()> {
        self.copy_to(dst.buffer_mut(), ending)
    }
}

impl<T: AsRef<str>> Text for T {
    #[inline(always)]
    fn copy_to(self, dst: &mut PooledByteBuf, ending: &[u8]) -> io::Result<()> {
        let text = self.as_ref().as_bytes();
        match *ending {
            // The usual case, spelled out so that the byte is stored without a call to `memcpy`.
            [byte] => append(dst, [text, &[byte]]),
            _ => append(dst, [text, ending]),
        }
    }
}

macro_rules! pooled_text {
    ($($item:ty),*) => {$(
        impl Text for $item {
            #[inline]
            fn copy_to(self, dst: &mut PooledByteBuf, ending: &[u8]) -> io::Result<()> {
                append_payload(dst, self, ending)
            }

            #[inline]
            fn link_to(self, dst: &mut WriteQueue, ending: &[u8]) -> io::Result<()> {
                if self.len() < WriteQueue::LINK_FROM {
                    return self.copy_to(dst.buffer_mut(), ending);
                }
                // The only step that can fail comes first, so that no frame is torn.
                let mut end = dst.empty_buffer();
                append(&mut end, [ending])?;
                dst.push(self);
                dst.push(end);
                Ok(())
            }
        }
    )*};
}

pooled_text!(PooledBytes, PooledByteBuf, CompositeByteBuf);
