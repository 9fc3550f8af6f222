//! `ToSql` writes only to a `BytesMut`, and reaches a pooled buffer through `extend_with`.
//!
//! Run with `cargo test --manifest-path tests/postgres/Cargo.toml`.

#![cfg(test)]

#[allow(dead_code)]
#[path = "../heap/counting.rs"]
mod counting;

use std::collections::HashMap;

use bytes::BytesMut;
use pooled_bytes::{AllocErrorKind, Pool, PooledByteBuf};
use postgres_types::{FromSql, IsNull, Kind, ToSql, Type, WrongType};

/// Among them are nulls, and values that go back to fill in their lengths.
fn parameters() -> Vec<(Box<dyn ToSql>, Type)> {
    let hstore = Type::new("hstore".into(), 0, Kind::Simple, "public".into());
    let map = HashMap::from([("key".to_owned(), Some("value".to_owned()))]);
    vec![
        (Box::new(-7_i32), Type::INT4),
        (Box::new("text"), Type::TEXT),
        (Box::new(None::<i64>), Type::INT8),
        (
            Box::new(vec![Some("a"), None, Some("bc")]),
            Type::TEXT_ARRAY,
        ),
        (Box::new(map), hstore),
        (Box::new(vec![9_u8; 100_000]), Type::BYTEA),
    ]
}

#[test]
fn values_are_appended_as_they_are_to_a_bytes_mut() {
    counting::alone(|| {
        let (mut ours, mut theirs) = (PooledByteBuf::from("head"), BytesMut::from("head"));
        for (value, kind) in parameters() {
            let results = [
                ours.extend_with(|out| value.to_sql_checked(&kind, out)),
                value.to_sql_checked(&kind, &mut theirs),
            ];
            let [our_null, their_null] = results.map(|it| matches!(it.unwrap(), IsNull::Yes));
            assert_eq!(our_null, their_null);
            assert!(ours == theirs, "{kind}");
        }
    });
}

#[test]
fn a_value_reads_back() {
    let mut buf = PooledByteBuf::new();
    let written = buf.extend_with(|out| vec![1_i64, -2].to_sql(&Type::INT8_ARRAY, out));
    assert!(matches!(written, Ok(IsNull::No)));
    assert_eq!(
        Vec::<i64>::from_sql(&Type::INT8_ARRAY, &buf).unwrap(),
        [1, -2]
    );
}

#[test]
fn the_error_of_a_value_comes_through() {
    let mut buf = PooledByteBuf::from("head");
    let result = buf.extend_with(|out| 1_i32.to_sql_checked(&Type::TEXT, out));
    assert!(result.is_err_and(|error| error.is::<WrongType>()));
    assert_eq!(buf, "head");
}

#[test]
fn a_value_over_the_maximum_capacity_is_refused() {
    let mut buf = Pool::global().alloc_bounded(0, 4);
    let result = buf.try_extend_with(|out| "too long".to_sql(&Type::TEXT, out));
    assert!(result.is_err_and(|error| error.kind() == AllocErrorKind::MaxCapacity));
    assert!(buf.is_empty());
}

#[test]
fn a_warm_row_allocates_nothing() {
    counting::alone(|| {
        let (parameters, mut buf) = (parameters(), PooledByteBuf::new());
        let row = || {
            buf.clear();
            for (value, kind) in &parameters {
                buf.extend_with(|out| value.to_sql_checked(kind, out))
                    .unwrap();
            }
        };
        assert_eq!(counting::allocations_when_warm(row), 0);
    });
}
