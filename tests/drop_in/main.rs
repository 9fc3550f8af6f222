//! `PooledByteBuf` beside `BytesMut`, and `PooledBytes` beside `Bytes`.
//!
//! This binary calls methods that came with bytes 1.12; the other tests do not.

// `methods` and `traits` are compiled once for each type, which shows that what they expect is
// what `BytesMut` does.
#![allow(clippy::duplicate_mod)]

#[path = "../support/mod.rs"]
mod support;

mod family;
mod views;

#[path = "."]
mod bytes_mut {
    use bytes::BytesMut;
    mod methods;
    mod traits;
}

#[path = "."]
mod pooled {
    use pooled_bytes::PooledByteBuf as BytesMut;
    mod methods;
    mod traits;
}

/// Runs one expression on both halves of a pair. Gives both results, or `None` if both panic.
macro_rules! both {
    ($pair:expr, |$buf:ident| $action:expr) => {{
        let ($buf, theirs) = (&mut $pair.ours, &mut $pair.theirs);
        let ours = $crate::support::attempt(|| $action);
        let $buf = theirs;
        let theirs = $crate::support::attempt(|| $action);
        assert_eq!(ours.is_none(), theirs.is_none(), "only one side panicked");
        ours.zip(theirs)
    }};
}
use both;

/// Declares a test of `$run(pool, steps)` for each preset, and for a pool with a tight limit.
macro_rules! under_every_pool {
    ($run:ident, $cases:expr) => {
        $crate::under_every_pool!($run, $cases, {
            agree_under_the_default_preset: pooled_bytes::Pool::builder(),
            agree_under_the_netty_preset: pooled_bytes::PoolBuilder::netty(),
            agree_under_a_limit: pooled_bytes::Pool::builder().memory_limit(64 * 1024),
        });
    };
    ($run:ident, $cases:expr, { $($name:ident: $builder:expr,)* }) => {$(
        #[test]
        fn $name() {
            fn property(steps: Vec<Step>) {
                let pool = $crate::support::small_chunks($builder, 3).arenas(1).build().unwrap();
                $run(&pool, &steps);
                $crate::support::assert_drained(&pool);
            }
            $crate::support::random::check($cases, property as fn(Vec<Step>));
        }
    )*};
}
use under_every_pool;
