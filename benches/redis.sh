#!/usr/bin/env bash
# Compares the Redis example on pooled buffers with the same source on BytesMut and tokio-util.
# Usage: benches/redis.sh [ROUNDS [CLIENTS]]. Needs Linux, two cores and redis-tools.
#
# redis-benchmark drives the two builds in turn, on a fresh server each time and with a core each.
# For the second table, subscribers that never read get messages from redis-cli. The kernel's socket
# buffers take the first few MiB for each, so only the last row has messages waiting in the server.
set -euo pipefail
cd "$(dirname "$0")/.."
rounds=${1:-5}
clients=${2:-50}
if ! [[ $rounds =~ ^[1-9][0-9]*$ && $clients =~ ^[1-9][0-9]*$ ]]; then
    echo "ROUNDS and CLIENTS must be positive numbers, got '$rounds' and '$clients'" >&2
    exit 2
fi
source examples/redis/launch.sh

cargo build --quiet --release --features codec --example redis --example redis_baseline

peak_kib() { awk '/^VmHWM/ { print $2 }' "/proc/$server_pid/status"; }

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
    peak_kib
    stop_server
}

# fan_out EXAMPLE SUBSCRIBERS SIZE MESSAGES: on a fresh server, prints the MiB that publishing adds
# to its peak resident memory.
fan_out() (
    trap stop_server EXIT
    ulimit -Sn $(($2 + 100))
    start_server release "$1"
    cli() { timeout 60 redis-cli -h 127.0.0.1 -p "$port" "$@"; }
    for _ in $(seq "$2"); do
        exec {subscriber}<>"/dev/tcp/127.0.0.1/$port"
        printf 'SUBSCRIBE news\r\n' >&"$subscriber"
        read -r _ <&"$subscriber"
    done
    before=$(peak_kib)
    reached=$(head -c "$3" /dev/zero | cli -r "$4" -x publish news | sort -u)
    [[ $reached == "$2" ]] || { echo "a message reached $reached of $2 subscribers" >&2; exit 1; }
    # The server has one thread, so this waits its turn behind the subscribers.
    cli ping >/dev/null
    awk -v kib=$(($(peak_kib) - before)) 'BEGIN { printf "%.1f", kib / 1024 }'
)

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
for load in "16 1 20000 SET GET" "16 16 200000 SET GET" "16384 1 10000 SET GET" \
    "16384 16 20000 SET GET" "262144 1 2000 GET" "1048576 1 500 GET"; do
    read -r size pipeline requests commands <<<"$load"
    for command in $commands; do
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

echo
echo "| Subscribers that never read | Messages | Added peak resident MiB |"
echo "| --- | --- | --- |"
for load in "1000 256 1" "100 1024 8"; do
    read -r subscribers kib messages <<<"$load"
    pooled=$(fan_out redis "$subscribers" $((kib * 1024)) "$messages")
    baseline=$(fan_out redis_baseline "$subscribers" $((kib * 1024)) "$messages")
    echo "| $subscribers | $messages of $kib KiB | $pooled / $baseline |"
done
