#!/bin/sh
# Counts the instructions for one operation of a workload, with callgrind. Unlike a time, the count
# does not depend on what else the machine is doing. Only the timing thread is counted, and a large
# `memcpy` counts as one instruction a byte.
#
#   [BENCH_POOL=no_cache] benches/instructions.sh WORKLOAD [pooled|bytes]
set -eu
workload=${1:?name a workload, such as churn_256}
contender=${2:-pooled}
cd "$(dirname "$0")/.."

worker=$(cargo bench --quiet --no-run --bench on_system --message-format=json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*on_system[^"]*\)".*/\1/p')
[ -n "$worker" ] || exit 1
profile=$(dirname "$worker")/callgrind.$contender.$workload

log=$(valgrind --tool=callgrind --callgrind-out-file="$profile" --toggle-collect='*timed_batch*' \
    "$worker" --exact "on_system::$contender::$workload" 2>&1) || { echo "$log" >&2; exit 1; }
operations=$(echo "$log" | sed -n 's/.*operations: //p')
[ -n "$operations" ] || { echo "there is no workload '$workload' for '$contender'" >&2; exit 1; }

awk -v n="$operations" '/^totals:/ { printf "%.1f instructions an operation\n", $2 / n }' "$profile"
echo "By function: callgrind_annotate $profile"
