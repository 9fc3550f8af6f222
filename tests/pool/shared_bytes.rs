//! `PooledBytes`. `tests/drop_in` compares its slicing with that of `Bytes`.

use std::collections::{BTreeSet, HashSet};
use std::panic::{RefUnwindSafe, UnwindSafe};

use bytes::{BufMut, Bytes};
use pooled_bytes::{Pool, PooledBytes};

use crate::support::random::noise;
use crate::support::{assert_drained, assert_order, expect_panic, holding, total_allocations, MIB};

fn view(text: &str) -> PooledBytes {
    PooledBytes::copy_from_slice(text.as_bytes())
}

#[test]
fn is_no_larger_than_bytes_and_has_its_auto_traits() {
    fn size<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static>() -> usize {
        size_of::<Option<T>>()
    }
    assert!(size::<PooledBytes>() <= size_of::<Bytes>());
}

#[test]
fn an_empty_view_holds_no_block() {
    for empty in [PooledBytes::new(), PooledBytes::default(), view("")] {
        assert_eq!(
            (empty.len(), empty.is_empty(), empty.allocation()),
            (0, true, None)
        );
    }
}

#[test]
fn sharing_cloning_slicing_and_converting_do_not_copy() {
    let pool = Pool::new();
    let buf = holding(&pool, b"0123456789");
    let start = buf.as_ptr();
    let whole = buf.share();
    let (clone, slice) = (whole.clone(), whole.slice(3..));
    let bytes = Bytes::from(whole);
    assert_eq!(
        [
            clone.as_ptr(),
            bytes.as_ptr(),
            slice.as_ptr().wrapping_sub(3)
        ],
        [start; 3]
    );
    assert_eq!(total_allocations(&pool.metrics()), 1);

    drop((clone, slice));
    assert_eq!(pool.metrics().in_use_bytes(), 16);
    drop(bytes);
    assert_drained(&pool);
}

#[test]
fn slice_ref_turns_a_parsers_subslice_into_a_view() {
    let line = view("GET /index.html HTTP/1.1");
    let path = line.split(|&byte| byte == b' ').nth(1).unwrap();
    let sliced = line.slice_ref(path);
    assert_eq!(
        (sliced.as_ptr(), &sliced[..]),
        (path.as_ptr(), &b"/index.html"[..])
    );
    assert!(line.slice_ref(&[]).is_empty());
}

#[test]
fn slice_ref_refuses_bytes_outside_the_view_even_in_its_block() {
    let whole = view("0123456789");
    let middle = whole.slice(3..7);
    for outside in [&whole[2..5], &whole[5..8], &whole[..], b"3456"] {
        expect_panic(|| middle.slice_ref(outside));
    }
}

#[test]
fn only_a_sole_owner_turns_back_into_a_buffer() {
    let mut buf = holding(&Pool::new(), b"head tail");
    let start = buf.as_ptr();
    let head = buf.split_to(4).share();
    let head = head.try_into_mut().unwrap_err();
    drop(buf);
    let clone = head.clone();
    assert!(!head.is_unique());
    drop(head.try_into_mut().unwrap_err());

    assert!(clone.is_unique());
    let mut thawed = clone.try_into_mut().unwrap();
    thawed.put_slice(b"line");
    assert_eq!((thawed.as_ptr(), &thawed[..]), (start, &b"headline"[..]));
}

#[test]
fn shrink_to_fit_moves_one_view_and_leaves_its_clones() {
    let pool = Pool::new();
    let mut kept = holding(&pool, noise(1, 2 * MIB))
        .share()
        .slice(MIB..MIB + 32);
    let clone = kept.clone();
    kept.shrink_to_fit();
    assert_eq!(kept, clone);
    assert_eq!(pool.metrics().in_use_bytes(), 2 * MIB + 32);
    drop(clone);
    assert_eq!(pool.metrics().in_use_bytes(), 32);
}

#[test]
fn clones_are_made_and_dropped_from_many_threads_at_once() {
    let pool = Pool::new();
    let shared = holding(&pool, noise(1, 1000)).share();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                (0..20_000).for_each(|n| assert_eq!(shared.slice(n % 1000..)[0], shared[n % 1000]))
            });
        }
    });
    assert!(shared.is_unique());
    drop(shared);
    assert_drained(&pool);
}

#[test]
fn compares_hashes_and_iterates_as_its_bytes() {
    let m = view("m");
    for text in ["a", "m", "mm", "z"] {
        let expected = "m".cmp(text);
        assert_order(&m, &view(text), expected);
        assert_order(&m, text, expected);
        assert_order(&m, &text, expected);
        assert_order(&m, text.as_bytes(), expected);
        assert_order(&m, &Vec::from(text), expected);
        assert_order(&m, &String::from(text), expected);
        let bytes = Bytes::from(text);
        assert_eq!([m == bytes, bytes == m], [expected.is_eq(); 2]);
    }
    assert!(HashSet::from([m.clone()]).contains(&b"m"[..]));
    assert!(BTreeSet::from([view("z"), m, view("a")])
        .into_iter()
        .flatten()
        .eq(*b"amz"));
}

#[test]
fn prints_as_bytes_does() {
    let (ours, theirs) = (
        PooledBytes::copy_from_slice(noise(1, 2000)),
        Bytes::from(noise(1, 2000)),
    );
    assert_eq!(
        format!("{0:?} {0:x} {0:X}", ours),
        format!("{0:?} {0:x} {0:X}", theirs)
    );
}

#[test]
#[cfg(feature = "serde")]
fn round_trips_through_serde() {
    let json = serde_json::to_string(&view("hi")).unwrap();
    assert_eq!(json, "[104,105]");
    assert_eq!(serde_json::from_str::<PooledBytes>(&json).unwrap(), "hi");
}
