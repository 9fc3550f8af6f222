//! The layout of a length-delimited frame.

use tokio::io::{AsyncRead, AsyncWrite};

use super::LengthDelimitedCodec;
use crate::codec::{Framed, FramedRead, FramedWrite};

/// Describes a header for a [`LengthDelimitedCodec`]. The [module's page](super) shows how the
/// settings combine.
#[derive(Clone, Copy, Debug)]
pub struct Builder {
    pub(super) field_offset: usize,
    /// From 1 to 8.
    pub(super) field_length: usize,
    pub(super) big_endian: bool,
    pub(super) adjustment: isize,
    pub(super) skip: Option<usize>,
    pub(super) max_frame_length: usize,
}

/// The integers that can be a length field. Other crates cannot name this trait.
pub trait LengthFieldType {}

impl LengthFieldType for u8 {}
impl LengthFieldType for u16 {}
impl LengthFieldType for u32 {}
impl LengthFieldType for u64 {}
impl LengthFieldType for usize {}

impl Builder {
    /// Starts from the layout of [`LengthDelimitedCodec::new`].
    pub fn new() -> Self {
        Self {
            field_offset: 0,
            field_length: 4,
            big_endian: true,
            adjustment: 0,
            skip: None,
            max_frame_length: 8 << 20,
        }
    }

    /// Puts the length's most significant byte first. This is the default.
    pub fn big_endian(&mut self) -> &mut Self {
        self.big_endian = true;
        self
    }

    /// Puts the length's least significant byte first.
    pub fn little_endian(&mut self) -> &mut Self {
        self.big_endian = false;
        self
    }

    /// Uses the byte order of the target.
    pub fn native_endian(&mut self) -> &mut Self {
        self.big_endian = cfg!(target_endian = "big");
        self
    }

    /// Bounds the number in a received header, before adjustment, and the length of an item to
    /// send.
    ///
    /// The default is 8 MiB. The codec lowers it to what the length field can express. Going over
    /// it gives an `io::Error` around a
    /// [`LengthDelimitedCodecError`](super::LengthDelimitedCodecError).
    pub fn max_frame_length(&mut self, val: usize) -> &mut Self {
        self.max_frame_length = val;
        self
    }

    /// Makes the length field as wide as `T`: `u8`, `u16`, `u32`, `u64` or `usize`.
    pub fn length_field_type<T: LengthFieldType>(&mut self) -> &mut Self {
        self.length_field_length(size_of::<T>())
    }

    /// Makes the length field `val` bytes wide. The default is 4.
    ///
    /// # Panics
    ///
    /// Unless `val` is from 1 to 8.
    #[track_caller]
    pub fn length_field_length(&mut self, val: usize) -> &mut Self {
        assert!(
            (1..=8).contains(&val),
            "invalid length field length: {val} is not from 1 to 8"
        );
        self.field_length = val;
        self
    }

    /// Expects `val` bytes before the length field. The default is 0. Encoding ignores it.
    pub fn length_field_offset(&mut self, val: usize) -> &mut Self {
        self.field_offset = val;
        self
    }

    /// Says that a frame is `val` bytes longer than the number in its header. The default is 0.
    pub fn length_adjustment(&mut self, val: isize) -> &mut Self {
        self.adjustment = val;
        self
    }

    /// Starts each decoded frame `val` bytes into its header. The default is the end of the length
    /// field. Encoding ignores it.
    pub fn num_skip(&mut self, val: usize) -> &mut Self {
        self.skip = Some(val);
        self
    }

    /// A codec for this layout.
    pub fn new_codec(&self) -> LengthDelimitedCodec {
        let mut codec = LengthDelimitedCodec {
            layout: *self,
            awaited: None,
        };
        codec.set_max_frame_length(self.max_frame_length);
        codec
    }

    /// A stream of the frames in `upstream`.
    pub fn new_read<T: AsyncRead>(&self, upstream: T) -> FramedRead<T, LengthDelimitedCodec> {
        FramedRead::new(upstream, self.new_codec())
    }

    /// A sink that writes frames to `inner`.
    pub fn new_write<T: AsyncWrite>(&self, inner: T) -> FramedWrite<T, LengthDelimitedCodec> {
        FramedWrite::new(inner, self.new_codec())
    }

    /// A stream and sink of frames over `inner`.
    pub fn new_framed<T>(&self, inner: T) -> Framed<T, LengthDelimitedCodec>
    where
        T: AsyncRead + AsyncWrite,
    {
        Framed::new(inner, self.new_codec())
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}
