//! The calls, written once for whichever type is `Buffer`.

use std::borrow::{Borrow, BorrowMut};
use std::fmt::Write as _;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::hint::black_box;
use std::io::{IoSlice, Read, Write as _};
use std::mem::take;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::Buffer;
use crate::Call;

/// Declares calls as `name => body`, or with `[takes_over]` after the name. A body sees the input as
/// `text` and as `data`, and a buffer `buf` that starts as a copy of it and lasts from run to run.
/// `with` adds a value that is also made only once.
macro_rules! calls {
    (|$text:ident, $data:ident, $buf:ident| $(
        $name:expr $(, [$takes_over:ident])? $(, with $extra:ident = $init:expr)? => $body:expr;
    )*) => {
        vec![$(Call {
            name: $name,
            takes_over: !stringify!($($takes_over)?).is_empty(),
            #[allow(unused_variables, unused_mut)]
            prepare: |$text| {
                let $data = $text.as_bytes();
                let mut buffer = Buffer::from($data);
                $(let mut $extra = $init;)?
                Box::new(move |repeats| {
                    let mut result = 0;
                    for _ in 0..repeats {
                        let $text = black_box($text);
                        let $data = $text.as_bytes();
                        let $buf = black_box(&mut buffer);
                        $(let $extra = black_box(&mut $extra);)?
                        result = black_box($body);
                    }
                    result
                })
            },
        }),*]
    };
}

pub fn all() -> Vec<Call> {
    let groups = [
        creating(),
        inspecting(),
        splitting(),
        appending(),
        iterating(),
        converting(),
        comparing(),
        printing(),
        numbers(),
    ];
    groups.into_iter().flatten().collect()
}

/// The length of bytes that the optimiser must assume are read.
#[inline(always)]
fn seen(bytes: &impl AsRef<[u8]>) -> usize {
    black_box(bytes).as_ref().len()
}

#[inline(always)]
fn refill<'a>(buf: &'a mut Buffer, data: &[u8]) -> &'a mut Buffer {
    buf.clear();
    buf.extend_from_slice(data);
    black_box(buf)
}

/// Empties `buf`, and lets `write` fill it again.
#[inline(always)]
fn rewrite(buf: &mut Buffer, write: impl FnOnce(&mut Buffer)) -> usize {
    buf.clear();
    write(black_box(buf));
    seen(buf)
}

fn creating() -> Vec<Call> {
    calls! { |text, data, buf|
        "new" => seen(&Buffer::new());
        "default" => seen(&Buffer::default());
        "with_capacity" => seen(&Buffer::with_capacity(data.len()));
        "zeroed" => seen(&Buffer::zeroed(data.len()));
        "clone" => seen(&buf.clone());
        "clone_from", with copy = Buffer::new() => { copy.clone_from(buf); seen(copy) };
        "from(&[u8])" => seen(&Buffer::from(data));
        "from(&str)" => seen(&Buffer::from(text));
    }
}

fn inspecting() -> Vec<Call> {
    calls! { |text, data, buf|
        "len, is_empty, capacity" => buf.len() + usize::from(buf.is_empty()) + buf.capacity();
        "deref, as_ref, borrow" => {
            let borrowed: &[u8] = (*buf).borrow();
            usize::from(buf[0] ^ buf.as_ref()[1] ^ borrowed[2])
        };
        "deref_mut, as_mut, borrow_mut" => {
            buf[0] = 1;
            buf.as_mut()[1] = 2;
            BorrowMut::<[u8]>::borrow_mut(buf)[2] = 3;
            seen(buf)
        };
        "remaining, has_remaining, chunk" => {
            buf.remaining() + usize::from(buf.has_remaining()) + seen(&buf.chunk())
        };
        "chunks_vectored" => buf.chunks_vectored(black_box(&mut [IoSlice::new(&[]); 2]));
        "remaining_mut" => buf.remaining_mut();
        "has_remaining_mut" => usize::from(buf.has_remaining_mut());
        "truncate, set_len" => {
            buf.truncate(data.len() / 2);
            // SAFETY: the buffer was made from `data`, and those bytes are still there.
            unsafe { black_box(&mut *buf).set_len(data.len()) };
            buf.len()
        };
        "clear, spare_capacity_mut" => { buf.clear(); black_box(buf).spare_capacity_mut().len() };
    }
}

fn splitting() -> Vec<Call> {
    calls! { |text, data, buf|
        "split" => seen(&refill(buf, data).split());
        "split_to" => {
            refill(buf, data);
            (0..8).map(|_| seen(&buf.split_to(data.len() / 8))).sum()
        };
        "split_off" => {
            let mut whole = Buffer::with_capacity(data.len());
            (0..8).rev().map(|at| seen(&whole.split_off(at * data.len() / 8))).sum()
        };
        "split_to, unsplit" => {
            let mut front = buf.split_to(data.len() / 2);
            front.unsplit(take(black_box(buf)));
            *buf = front;
            buf.len()
        };
        "split_off, unsplit" => {
            let back = buf.split_off(data.len() / 2);
            black_box(&mut *buf).unsplit(back);
            buf.len()
        };
        "split_off, try_unsplit" => {
            let back = buf.split_off(data.len() / 2);
            usize::from(black_box(buf).try_unsplit(back).is_ok())
        };
        "unsplit, into an empty buffer" => {
            let mut joined = Buffer::new();
            black_box(&mut joined).unsplit(take(buf));
            *buf = joined;
            buf.len()
        };
        "unsplit, into an emptied buffer" => rewrite(buf, |buf| buf.unsplit(Buffer::from(data)));
        "unsplit, of another block" => rewrite(buf, |buf| {
            buf.put_u8(0);
            buf.unsplit(Buffer::from(&data[1..]));
        });
        "advance" => {
            refill(buf, data);
            (0..8).for_each(|_| black_box(&mut *buf).advance(data.len() / 8));
            buf.len()
        };
        "freeze" => seen(&Buffer::from(data).freeze());
        "freeze, with spare capacity" => {
            let mut message = Buffer::with_capacity(data.len());
            message.extend_from_slice(&data[8..]);
            seen(&message.freeze())
        };
        "split, freeze" => seen(&refill(buf, data).split().freeze());
        "freeze, clone, slice", with frozen = Buffer::from(data).freeze() => {
            seen(&frozen.clone()) + seen(&frozen.slice(8..))
        };
        "copy_to_bytes" => {
            refill(buf, data);
            (0..8).map(|_| seen(&buf.copy_to_bytes(data.len() / 8))).sum()
        };
        "copy_to_slice", with out = data.to_vec() => {
            refill(buf, data).copy_to_slice(out);
            seen(out)
        };
        "try_copy_to_slice", with out = data.to_vec() => {
            usize::from(refill(buf, data).try_copy_to_slice(out).is_ok())
        };
        "reader", with out = data.to_vec() => refill(buf, data).reader().read(out).unwrap();
        "take, chain", with out = data.to_vec() => {
            let front = Buf::take(refill(buf, data), data.len() / 2);
            Buf::chain(front, data).copy_to_slice(out);
            seen(out)
        };
    }
}

fn appending() -> Vec<Call> {
    calls! { |text, data, buf|
        "reserve, with room" => rewrite(buf, |buf| buf.reserve(data.len()));
        "reserve, from new" => {
            let mut empty = Buffer::new();
            black_box(&mut empty).reserve(data.len());
            seen(&empty)
        };
        "reserve, doubling" => {
            let mut full = Buffer::from(data);
            black_box(&mut full).reserve(data.len());
            seen(&full)
        };
        "reserve, while shared" => {
            let held = refill(buf, &data[..32]).split();
            buf.reserve(data.len());
            seen(&held)
        };
        "try_reclaim" => {
            refill(buf, &data[..32]).advance(32);
            usize::from(buf.try_reclaim(data.len()))
        };
        "resize" => rewrite(buf, |buf| buf.resize(data.len(), 7));
        "extend_from_slice" => rewrite(buf, |buf| buf.extend_from_slice(data));
        "extend_from_slice, growing" => {
            let mut grown = Buffer::new();
            data.chunks(32).for_each(|part| grown.extend_from_slice(part));
            seen(&grown)
        };
        "extend_from_within" => {
            buf.truncate(data.len() / 2);
            buf.extend_from_within(..);
            seen(buf)
        };
        "put_slice" => rewrite(buf, |buf| buf.put_slice(data));
        "put_bytes" => rewrite(buf, |buf| buf.put_bytes(7, data.len()));
        "put(&[u8])" => rewrite(buf, |buf| buf.put(data));
        "put(Bytes)" => rewrite(buf, |buf| buf.put(Bytes::from_static(data)));
        "put(Chain)" => rewrite(buf, |buf| buf.put(Buf::chain(&data[..8], &data[8..])));
        "put(Self)" => rewrite(buf, |buf| buf.put(Buffer::from(data)));
        "put(Self), into new", [takes_over] => {
            let mut empty = Buffer::new();
            black_box(&mut empty).put(Buffer::from(data));
            seen(&empty)
        };
        "chunk_mut, advance_mut" => rewrite(buf, |buf| {
            for &byte in data {
                buf.chunk_mut().write_byte(0, byte);
                // SAFETY: that byte has just been written.
                unsafe { buf.advance_mut(1) };
            }
        });
        "writer" => rewrite(buf, |buf| buf.writer().write_all(data).unwrap());
        "limit" => rewrite(buf, |buf| buf.limit(data.len()).put_slice(data));
        "chain_mut" => rewrite(buf, |buf| (&mut [0; 8][..]).chain_mut(buf).put_slice(data));
    }
}

/// A row of `collect` and one of `extend` for each kind of iterator. `BytesMut` collects into a
/// `Vec`, and takes that over.
macro_rules! from_iterators {
    (|$data:ident| $($kind:literal => $items:expr;)*) => {
        calls! { |text, $data, buf| $(
            concat!("collect, ", $kind), [takes_over] => seen(&Buffer::from_iter($items));
            concat!("extend, ", $kind) => rewrite(buf, |buf| buf.extend($items));
        )*}
    };
}

fn iterating() -> Vec<Call> {
    let mut all = from_iterators! { |data|
        "&u8" => data;
        "map" => data.iter().map(|byte| byte ^ 0x55);
        "range" => (0..data.len()).map(|index| index as u8);
        "repeat" => std::iter::repeat_n(7, data.len());
        "filter" => data.iter().filter(|&&byte| byte != b'\r');
        "flatten" => data.chunks(16).flatten();
        "Vec" => data.to_vec();
        "chain" => Iterator::chain(data[..8].iter(), &data[8..]);
        "enumerate" => data.iter().enumerate().map(|(at, byte)| byte ^ data[at % 4]);
        "flat_map" => (0..data.len() as u32 / 4).flat_map(u32::to_be_bytes);
    };
    all.extend(calls! { |text, data, buf|
        "extend, Bytes" => rewrite(buf, |buf| buf.extend(data.chunks(32).map(Bytes::from_static)));
        "into_iter" => Buffer::from(data).into_iter().map(usize::from).sum();
        "into_iter, by reference" => (&*buf).into_iter().map(|&byte| usize::from(byte)).sum();
    });
    all
}

#[allow(clippy::useless_conversion)] // For one of the two types.
fn converting() -> Vec<Call> {
    calls! { |text, data, buf|
        "from(Bytes), shared", with bytes = Bytes::copy_from_slice(data) => {
            seen(&Buffer::from(bytes.clone()))
        };
        "from(Bytes), unique", [takes_over] => seen(&Buffer::from(Bytes::copy_from_slice(data)));
        "from(BytesMut)", [takes_over] => seen(&Buffer::from(black_box(BytesMut::from(data))));
        "into Bytes" => seen(&Bytes::from(Buffer::from(data)));
        "into BytesMut", [takes_over] => seen(&BytesMut::from(black_box(Buffer::from(data))));
        "into Vec", [takes_over] => seen(&Vec::from(black_box(Buffer::from(data))));
        "freeze, into Vec", [takes_over] => seen(&Vec::from(Buffer::from(data).freeze()));
        "freeze, and back", [takes_over] => seen(&Buffer::from(Buffer::from(data).freeze()));
    }
}

/// Rows that compare `buf` with an equal value of each type, from both sides.
macro_rules! comparisons {
    (|$text:ident, $data:ident| $($kind:literal => $other:expr;)*) => {
        calls! { |$text, $data, buf| $(
            concat!("eq, ", $kind), with other = $other => {
                usize::from(*buf == **other) + usize::from(**other == *black_box(buf))
            };
            concat!("partial_cmp, ", $kind), with other = $other => {
                usize::from(*buf <= **other) + usize::from(**other <= *black_box(buf))
            };
        )*}
    };
}

fn comparing() -> Vec<Call> {
    let mut all = comparisons! { |text, data|
        "Self" => Box::new(Buffer::from(data));
        "[u8]" => data;
        "&[u8]" => Box::new(data);
        "str" => text;
        "&str" => Box::new(text);
        "Vec" => Box::new(data.to_vec());
        "String" => Box::new(text.to_owned());
    };
    all.extend(calls! { |text, data, buf|
        "eq, Bytes", with other = Bytes::from_static(data) => {
            usize::from(*buf == *other) + usize::from(*other == *black_box(buf))
        };
        "cmp", with other = Buffer::from(data) => usize::from(Ord::cmp(buf, other).is_eq());
        "hash" => {
            let mut hasher = DefaultHasher::new();
            buf.hash(&mut hasher);
            hasher.finish() as usize
        };
    });
    all
}

fn printing() -> Vec<Call> {
    fn print(out: &mut String, text: std::fmt::Arguments<'_>) -> usize {
        out.clear();
        out.write_fmt(text).unwrap();
        out.len()
    }
    let all = calls! { |text, data, buf|
        "Debug", with out = String::new() => print(out, format_args!("{buf:?}"));
        "LowerHex", with out = String::new() => print(out, format_args!("{:x}", *buf));
        "UpperHex", with out = String::new() => print(out, format_args!("{:X}", *buf));
        "write_str" => rewrite(buf, |buf| buf.write_str(text).unwrap());
        "write_char" => rewrite(buf, |buf| text.chars().for_each(|it| buf.write_char(it).unwrap()));
        "write_fmt" => rewrite(buf, |buf| {
            std::fmt::Write::write_fmt(buf, format_args!("${}\r\n{text}", text.len())).unwrap();
        });
    };
    #[cfg(feature = "serde")]
    let all = Vec::from_iter(all.into_iter().chain(serializing()));
    all
}

#[cfg(feature = "serde")]
fn serializing() -> Vec<Call> {
    use serde::de::value::{BytesDeserializer, Error};
    use serde::Deserialize;

    calls! { |text, data, buf|
        "serialize", with json = Vec::new() => {
            json.clear();
            serde_json::to_writer(&mut *json, buf).unwrap();
            json.len()
        };
        "deserialize, bytes" => {
            seen(&Buffer::deserialize(BytesDeserializer::<Error>::new(data)).unwrap())
        };
        "deserialize, sequence", with json = serde_json::to_vec(data).unwrap() => {
            seen(&serde_json::from_slice::<Buffer>(json).unwrap())
        };
    }
}

/// Rows that write or read a whole buffer of one kind of number.
macro_rules! numbers {
    ($($type:ty $([$width:literal])?: $($put:ident $get:ident $try_get:ident),*;)*) => {{
        let mut all = Vec::new();
        $(numbers!(@type all, $type, ($($width)?), $($put $get $try_get),*);)*
        all
    }};
    (@type $all:ident, $type:ty, $width:tt, $($put:ident $get:ident $try_get:ident),*) => {
        $(numbers!(@order $all, $type, $width, $put $get $try_get);)*
    };
    (@order $all:ident, $type:ty, ($($width:literal)?), $put:ident $get:ident $try_get:ident) => {
        $all.extend(calls! { |text, data, buf|
            stringify!($put) => rewrite(buf, |buf| {
                (0..data.len() / size_of::<$type>()).for_each(|n| buf.$put(n as $type $(, $width)?));
            });
            stringify!($get) => {
                refill(buf, data);
                (0..data.len() / size_of::<$type>()).for_each(|_| _ = black_box(buf.$get($($width)?)));
                buf.len()
            };
            stringify!($try_get) => {
                refill(buf, data);
                while let Ok(number) = buf.$try_get($($width)?) {
                    black_box(number);
                }
                buf.len()
            };
        })
    };
}

fn numbers() -> Vec<Call> {
    numbers! {
        u8: put_u8 get_u8 try_get_u8;
        i8: put_i8 get_i8 try_get_i8;
        u16: put_u16 get_u16 try_get_u16, put_u16_le get_u16_le try_get_u16_le,
            put_u16_ne get_u16_ne try_get_u16_ne;
        i16: put_i16 get_i16 try_get_i16, put_i16_le get_i16_le try_get_i16_le,
            put_i16_ne get_i16_ne try_get_i16_ne;
        u32: put_u32 get_u32 try_get_u32, put_u32_le get_u32_le try_get_u32_le,
            put_u32_ne get_u32_ne try_get_u32_ne;
        i32: put_i32 get_i32 try_get_i32, put_i32_le get_i32_le try_get_i32_le,
            put_i32_ne get_i32_ne try_get_i32_ne;
        u64: put_u64 get_u64 try_get_u64, put_u64_le get_u64_le try_get_u64_le,
            put_u64_ne get_u64_ne try_get_u64_ne;
        i64: put_i64 get_i64 try_get_i64, put_i64_le get_i64_le try_get_i64_le,
            put_i64_ne get_i64_ne try_get_i64_ne;
        u128: put_u128 get_u128 try_get_u128, put_u128_le get_u128_le try_get_u128_le,
            put_u128_ne get_u128_ne try_get_u128_ne;
        i128: put_i128 get_i128 try_get_i128, put_i128_le get_i128_le try_get_i128_le,
            put_i128_ne get_i128_ne try_get_i128_ne;
        f32: put_f32 get_f32 try_get_f32, put_f32_le get_f32_le try_get_f32_le,
            put_f32_ne get_f32_ne try_get_f32_ne;
        f64: put_f64 get_f64 try_get_f64, put_f64_le get_f64_le try_get_f64_le,
            put_f64_ne get_f64_ne try_get_f64_ne;
        u64 [3]: put_uint get_uint try_get_uint, put_uint_le get_uint_le try_get_uint_le,
            put_uint_ne get_uint_ne try_get_uint_ne;
        i64 [3]: put_int get_int try_get_int, put_int_le get_int_le try_get_int_le,
            put_int_ne get_int_ne try_get_int_ne;
    }
}
