//! The builder accepts what is documented and explains what it refuses.

use std::fmt::Display;
use std::time::Duration;

use pooled_bytes::{AllocError, AllocFuture, ConfigError, Metrics, Pool, PoolBuilder};

use crate::support::{holding, presets, KIB};

#[track_caller]
fn assert_refused(builder: PoolBuilder, setting: &str, value: impl Display, allowed: &str) {
    let error = builder.build().unwrap_err();
    assert_eq!(error.setting(), setting);
    let message = error.to_string();
    for part in [setting, &value.to_string(), allowed] {
        assert!(message.contains(part), "{message:?} lacks {part:?}");
    }
}

#[test]
fn page_size_must_be_a_power_of_two_from_4_kib() {
    for size in [0, 1, 2048, 4095, 4097, 12_288, usize::MAX] {
        assert_refused(
            Pool::builder().page_size(size),
            "page_size",
            size,
            "power of two",
        );
    }
}

#[test]
fn max_order_must_not_exceed_14() {
    for order in [15, 64, u32::MAX] {
        assert_refused(Pool::builder().max_order(order), "max_order", order, "14");
    }
}

#[test]
fn alignment_must_be_a_power_of_two_up_to_the_page_size() {
    for alignment in [0, 3, 48, 16 * KIB, usize::MAX] {
        assert_refused(
            Pool::builder().alignment(alignment),
            "alignment",
            alignment,
            "power of two",
        );
    }
}

#[test]
fn arenas_must_number_from_1_to_4096() {
    for count in [0, 4097, 1 << 16, usize::MAX] {
        assert_refused(Pool::builder().arenas(count), "arenas", count, "from 1");
    }
}

#[test]
fn a_chunk_must_not_exceed_1_gib() {
    let builder = Pool::builder().page_size(1024 * KIB).max_order(11);
    assert_refused(builder, "max_order", 11, "at most 10");
}

#[test]
fn a_limit_must_hold_a_page() {
    for limit in [0, 8 * KIB - 1] {
        assert_refused(
            Pool::builder().memory_limit(limit),
            "memory_limit",
            limit,
            "8192",
        );
    }
}

#[test]
fn sampling_needs_an_interval() {
    assert_refused(
        Pool::builder().sample_sites(0),
        "sample_sites",
        0,
        "at least 1",
    );
}

#[test]
fn background_trim_needs_a_release_delay_under_the_netty_preset() {
    let builder = PoolBuilder::netty().background_trim(true);
    assert_refused(builder.clone(), "background_trim", true, "release_delay");
    builder
        .release_delay(Duration::from_secs(1))
        .build()
        .unwrap();
}

#[test]
fn the_order_of_the_settings_does_not_matter() {
    let builder = Pool::builder().alignment(16 * KIB).page_size(16 * KIB);
    assert_eq!(
        builder.build().unwrap().alloc(1).as_ptr() as usize % (16 * KIB),
        0
    );
}

#[test]
fn the_extremes_of_each_range_give_a_working_pool() {
    let extremes: [fn(PoolBuilder) -> PoolBuilder; 8] = [
        |builder| builder.page_size(4 * KIB).max_order(0),
        |builder| builder.page_size(4 * KIB).max_order(14),
        |builder| builder.page_size(1024 * KIB).max_order(0),
        |builder| builder.alignment(8 * KIB),
        |builder| builder.arenas(128),
        |builder| builder.cache_bytes(0).max_cached_size(0),
        |builder| builder.cache_entries(0, 0, 0),
        |builder| builder.huge_pages(true),
    ];
    for extreme in extremes {
        for builder in presets() {
            let pool = extreme(builder).build().unwrap();
            for size in [1, 600, 5000, 70_000] {
                assert!(holding(&pool, &vec![7; size]) == vec![7; size]);
            }
            crate::support::assert_drained(&pool);
        }
    }
}

#[test]
fn the_global_pool_cannot_be_configured_after_its_first_use() {
    let before = Pool::global().memory_limit();
    let error = Pool::builder()
        .memory_limit(1 << 20)
        .build_global()
        .unwrap_err();
    assert!(error.to_string().contains("global"), "{error}");
    assert_eq!((before, Pool::global().memory_limit()), (None, None));
}

#[test]
fn clones_of_a_pool_share_its_memory_and_other_pools_do_not() {
    let (pool, other) = (Pool::default(), Pool::new());
    let _buf = pool.clone().alloc(KIB);
    assert_eq!(pool.metrics().in_use_bytes(), KIB);
    assert_eq!(other.metrics().in_use_bytes(), 0);
}

#[test]
fn public_types_can_be_shared_between_threads_and_printed() {
    fn plain<T: Send + Sync + Unpin + std::fmt::Debug + 'static>() {}
    fn error<T: std::error::Error + Send + Sync + Clone + 'static>() {}
    plain::<(PoolBuilder, Metrics, AllocFuture, pooled_bytes::Allocation)>();
    error::<AllocError>();
    error::<ConfigError>();
    plain::<Pool>();
    assert!(format!("{:?}", Pool::new()).starts_with("Pool"));
}
