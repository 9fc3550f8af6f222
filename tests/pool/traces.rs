//! Replays decisions recorded from Netty 4.1.48. `tests/traces/README.md` gives the format.

use std::collections::HashMap;

use pooled_bytes::{Pool, PoolBuilder};

use crate::support::assert_drained;

/// Writes the pool's chunk lists as a trace does.
fn lists_line(pool: &Pool) -> String {
    let mut line = String::from("lists");
    for list in pool.metrics().arenas()[0].chunk_lists() {
        let chunks: Vec<_> = list
            .chunks()
            .iter()
            .map(|chunk| format!("{}:{}", chunk.id(), chunk.free_bytes()))
            .collect();
        line += &format!(" {}={}", list.name(), chunks.join(","));
    }
    line
}

fn replay(trace: &str) -> Pool {
    let mut lines = trace
        .lines()
        .zip(1..)
        .map(|(line, number)| (line, number, line.split(' ').collect::<Vec<_>>()));
    let ["pool", page_size, max_order] = lines.next().unwrap().2[..] else {
        panic!("a trace starts with its geometry");
    };
    let pool = PoolBuilder::netty()
        .page_size(page_size.parse().unwrap())
        .max_order(max_order.parse().unwrap())
        .arenas(1)
        .thread_cache(false)
        .build()
        .unwrap();

    let mut live = HashMap::new();
    for (line, number, words) in lines {
        match words[..] {
            ["alloc", id, request, ..] => {
                let buf = pool.alloc(request.parse().unwrap());
                let block = buf.allocation().unwrap();
                let (chunk, handle): (_, u64) = (block.chunk_id(), block.handle().into());
                let (offset, size) = (block.offset(), block.size());
                let ours = format!("alloc {id} {request} {chunk} {handle:#x} {offset} {size}");
                assert_eq!(ours, line, "line {number}");
                live.insert(id, buf);
            }
            ["free", id] => drop(live.remove(id).unwrap()),
            ["lists", ..] => assert_eq!(lists_line(&pool), line, "line {number}"),
            _ => panic!("line {number} is not a trace line: {line}"),
        }
    }
    assert!(live.is_empty() && pool.metrics().chunks_created() > 0);
    pool
}

macro_rules! replays {
    ($($test:ident: $file:literal,)*) => {$(
        #[test]
        fn $test() {
            assert_drained(&replay(include_str!(concat!("../traces/", $file))));
        }
    )*};
}

replays! {
    subpages_are_placed_as_in_netty: "subpages.trace",
    runs_are_placed_as_in_netty: "runs.trace",
    mixed_sizes_are_placed_as_in_netty: "mixed.trace",
    small_chunks_are_filled_as_in_netty: "small-chunks.trace",
    large_pages_are_filled_as_in_netty: "large-pages.trace",
}
