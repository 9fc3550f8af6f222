//! A composite beside a plain queue of bytes. The fuzzer runs this too.

use std::collections::VecDeque;
use std::io::{ErrorKind, IoSlice, Write};
use std::mem;
use std::sync::LazyLock;

use bytes::{Buf, BufMut, Bytes};
use pooled_bytes::{CompositeByteBuf, Pool, PooledByteBuf, PooledBytes};

/// An operation and its two arguments. Every value means something.
pub type Step = (u8, u16, u16);

const LONGEST: usize = 1 << 17;

/// Bytes with no short period, so that a piece in the wrong place shows.
static SOURCE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let scramble = |at: usize| ((at as u32).wrapping_mul(0x9e37_79b9).rotate_left(9) / 7) as u8;
    (0..LONGEST + (1 << 16)).map(scramble).collect()
});

/// Under 128 KiB, and as often short as long.
fn length(seed: u16) -> usize {
    usize::from(seed) << 1 >> (seed % 17)
}

struct Pair {
    composite: CompositeByteBuf,
    queue: VecDeque<u8>,
}

impl Pair {
    fn new(pool: &Pool) -> Self {
        Self {
            composite: CompositeByteBuf::new_in(pool.clone()),
            queue: VecDeque::new(),
        }
    }

    /// An offset within the contents, often at or beside the end of a piece.
    fn offset(&self, seed: u16) -> usize {
        let number = usize::from(seed / 4);
        let pieces = self.composite.chunks().take(number % 8);
        let edge: usize = pieces.map(<[u8]>::len).sum();
        match seed % 4 {
            0 => edge,
            1 => edge.saturating_sub(1),
            2 => (edge + 1).min(self.queue.len()),
            _ => number * 31 % (self.queue.len() + 1),
        }
    }

    fn take(&mut self, count: usize) -> Vec<u8> {
        let front = self.queue.make_contiguous()[..count].to_vec();
        self.queue.drain(..count);
        front
    }

    fn check(&mut self) {
        let (composite, mut expected) = (&self.composite, &*self.queue.make_contiguous());
        assert_eq!(composite.remaining(), expected.len());
        assert_eq!(composite.is_empty(), expected.is_empty());
        assert_eq!(composite.peek::<9>(), expected.first_chunk().copied());

        let chunks: Vec<_> = composite.chunks().collect();
        assert!(composite.chunk() == chunks.first().copied().unwrap_or_default());
        let mut slices = [IoSlice::new(&[]); 6];
        let filled = composite.chunks_vectored(&mut slices);
        assert_eq!(filled, chunks.len().min(slices.len()));
        for (slice, chunk) in slices.iter().zip(&chunks) {
            assert_eq!(slice.as_ptr_range(), chunk.as_ptr_range());
        }
        for chunk in chunks {
            assert!(!chunk.is_empty(), "{composite:?}");
            expected = expected.strip_prefix(chunk).expect("the bytes differ");
        }
        assert!(expected.is_empty());
    }
}

/// Runs `steps` on two composites of `pool`, which nothing else may be using. Its limit, if it has
/// one, must be soft.
pub fn run(pool: &Pool, steps: &[Step]) {
    let (mut main, mut side) = (Pair::new(pool), Pair::new(pool));
    let mut shared: Vec<(PooledBytes, &[u8])> = Vec::new();
    for &(operation, first, second) in steps {
        let data = &SOURCE[usize::from(second)..][..length(first)];
        let at = main.offset(second);
        let pooled = || -> PooledByteBuf {
            let mut buf = pool.alloc(data.len() + usize::from(second % 3));
            buf.extend_from_slice(data);
            buf
        };
        let Pair { composite, queue } = &mut main;
        match operation % 16 {
            0 => {
                composite.push(Bytes::from_static(data));
                queue.extend(data);
            }
            1 => {
                let view = pooled().share();
                composite.push(view.clone());
                shared.push((view, data));
                queue.extend(data);
            }
            2 => {
                composite.push(pooled());
                queue.extend(data);
            }
            3 => {
                composite.put_slice(data);
                queue.extend(data);
            }
            4 => {
                composite.put(data);
                queue.extend(data);
            }
            5 => match composite.write(data) {
                Ok(count) => {
                    assert!(count == data.len() || count > 0 && pool.memory_limit().is_some());
                    queue.extend(&data[..count]);
                }
                Err(error) => assert_eq!(error.kind(), ErrorKind::OutOfMemory),
            },
            6 => match composite.try_reserve(data.len()) {
                Ok(()) => assert!(composite.chunk_mut().len() >= data.len()),
                Err(error) => assert_eq!(error.limit(), Some(pool.memory_limit().unwrap())),
            },
            7 => {
                composite.prepend(data);
                queue.extend(data);
                queue.rotate_right(data.len());
            }
            8 | 9 => {
                let data = &data[..data.len().min(queue.len() - at)];
                composite.overwrite(at, data);
                queue.make_contiguous()[at..][..data.len()].copy_from_slice(data);
            }
            10 => {
                composite.advance(at);
                queue.drain(..at);
            }
            11 => {
                let (start, within_piece) = (composite.chunk().as_ptr(), composite.chunk().len());
                let bytes = composite.copy_to_bytes(at);
                assert!(at == 0 || (bytes.as_ptr() == start) == (at <= within_piece));
                assert!(bytes == main.take(at));
            }
            12 => {
                side.composite = composite.split_to(at);
                side.queue = main.take(at).into();
                side.check();
            }
            13 => {
                let mut other = mem::replace(&mut side, Pair::new(pool));
                composite.push(other.composite);
                queue.append(&mut other.queue);
            }
            _ => mem::swap(&mut main, &mut side),
        }
        main.check();
    }
    side.check();
    assert!(shared.into_iter().all(|(view, data)| view == data));
    for pair in [&mut main, &mut side] {
        pair.composite.advance(pair.queue.len());
    }
    assert_eq!(pool.metrics().in_use_bytes(), 0);
}
