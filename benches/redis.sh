#!/usr/bin/env bash
# Compares the Redis example on pooled buffers with the same source on BytesMut and tokio-util.
# Usage: benches/redis.sh [ROUNDS [CLIENTS]]. Needs Linux, two cores and redis-tools.
set -euo pipefail
cd "$(dirname "$0")/.."
rounds=${1:-41}
clients=${2:-50}
if ! [[ $rounds =~ ^[1-9][0-9]*$ && $clients =~ ^[1-9][0-9]*$ ]]; then
    echo "ROUNDS and CLIENTS must be positive numbers, got '$rounds' and '$clients'" >&2
    exit 2
fi
source examples/redis/launch.sh

cargo build --quiet --release --features codec --example redis --example redis_baseline

# measure EXAMPLE COMMAND SIZE PIPELINE REQUESTS: on a fresh server, prints requests a second, the
# server's CPU nanoseconds for each request, and its peak resident KiB.
measure() {
    start_server release "$1"
    # A core each, or the scheduler decides the result by where it puts the two.
    taskset -pc 1 "$server_pid" >/dev/null
    head -c "$3" /dev/zero | redis-cli -h 127.0.0.1 -p "$port" -x set key:__rand_int__ >/dev/null
    timeout 120 taskset -c 0 redis-benchmark -h 127.0.0.1 -p "$port" -c "$clients" -t "$2" -d "$3" \
        -P "$4" -n "$5" --csv >"$scratch/rate" 2>"$scratch/log" || { cat "$scratch/log" >&2; exit 1; }
    awk -F'"' 'END { printf "%d ", $4 }' "$scratch/rate"
    awk -v requests="$5" '{ printf "%d ", $1 / requests }' "/proc/$server_pid/schedstat"
    awk '/^VmHWM/ { print $2 }' "/proc/$server_pid/status"
    stop_server
}

# median EXAMPLE COLUMN
median() { cut -d' ' -f"$2" "$scratch/$1" | sort -n | sed -n "$(((rounds + 1) / 2))p"; }

# The median and quartiles of each round's own ratio. Its two runs meet the same machine.
ratio() {
    paste "$scratch/redis" "$scratch/redis_baseline" | awk '{ print $1 / $4 }' | sort -g | awk '
        { ratios[NR] = $1 }
        END {
            low = int((NR + 3) / 4)
            printf "%.2f (%.2f to %.2f)", ratios[int((NR + 1) / 2)], ratios[low], ratios[NR + 1 - low]
        }'
}

echo "Medians of $rounds rounds with $clients clients, as pooled / baseline."
echo
echo "| Command | Value | Pipeline | Requests a second | Ratio (quartiles) | Server CPU ns a request | Peak resident KiB |"
echo "| --- | --- | --- | --- | --- | --- | --- |"
for load in "16 1 30000" "16 16 400000" "16384 1 20000" "16384 16 40000"; do
    read -r size pipeline requests <<<"$load"
    for command in SET GET; do
        rm -f "$scratch"/redis*
        order="redis redis_baseline"
        for _ in $(seq "$rounds"); do
            for example in $order; do
                measure "$example" "$command" "$size" "$pipeline" "$requests" >>"$scratch/$example"
            done
            order="${order#* } ${order% *}"
        done
        pair() { echo "$(median redis "$1") / $(median redis_baseline "$1")"; }
        echo "| $command | $size B | $pipeline | $(pair 1) | $(ratio) | $(pair 2) | $(pair 3) |"
    done
done
