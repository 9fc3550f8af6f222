#!/usr/bin/env bash
# Puts both builds of the proxy example between nginx and real clients, all on loopback. It checks
# downloads byte for byte and what a failed connection does, and then compares the builds.
# Usage: benches/proxy.sh [--short]. The short run uses debug builds, so only its checks count.
# Needs Linux. It installs nginx-light, wrk and curl from Debian's packages if they are missing.
set -euo pipefail
cd "$(dirname "$0")/.."
export LC_ALL=C PATH=$PATH:/usr/sbin

case "$*" in
    "") profile=release cargo_flags=(--release) idle=2000 rounds=3 seconds=2 large_mib=64 ;;
    --short) profile=debug cargo_flags=() idle=200 rounds=1 seconds=1 large_mib=32 ;;
    *) echo "usage: benches/proxy.sh [--short], got '$*'" >&2; exit 2 ;;
esac
builds=(proxy proxy_baseline)
busy=32

fail() { echo "proxy.sh: $*" >&2; exit 1; }

install_tools() {
    local missing=() as_root=() policy=/usr/sbin/policy-rc.d
    command -v nginx >/dev/null || missing+=(nginx-light)
    command -v wrk >/dev/null || missing+=(wrk)
    command -v curl >/dev/null || missing+=(curl)
    ((${#missing[@]})) || return 0
    command -v apt-get >/dev/null || fail "please install ${missing[*]}"
    [[ $EUID == 0 ]] || as_root=(sudo)
    (
        # Debian would start nginx on port 80 of every interface, now and at each boot.
        if [[ ! -e $policy ]]; then
            trap '"${as_root[@]}" rm -f "$policy"' EXIT
            printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" install -m 755 /dev/stdin "$policy"
        fi
        "${as_root[@]}" apt-get update -qq
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}"
        [[ ${missing[0]} != nginx-light ]] || "${as_root[@]}" update-rc.d nginx disable
    ) >&2
}

# await WHAT COMMAND...: repeats the command until it succeeds.
await() {
    local what=$1 deadline=$((SECONDS + 60))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || fail "gave up waiting for $what"
        sleep 0.05
    done
}

stop() { kill "$@" 2>/dev/null || true; wait "$@" 2>/dev/null || true; }

# Runs nginx on $nginx_port as one process, and fails if the port is taken.
start_nginx() {
    cat >"$scratch/nginx.conf" <<END
daemon off;
master_process off;
pid nginx.pid;
events { worker_connections $((2 * idle + 1000)); }
http {
    access_log off;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    sendfile on;
    keepalive_requests 100000000;
    keepalive_timeout 600s;
    server { listen 127.0.0.1:$nginx_port; root www; }
}
END
    nginx -p "$scratch" -c nginx.conf -e nginx.log 2>>"$scratch/nginx.log" &
    nginx_pid=$!
    nginx_has_settled() { [[ -s $scratch/nginx.pid ]] || ! kill -0 "$nginx_pid" 2>/dev/null; }
    await nginx nginx_has_settled
    [[ -s $scratch/nginx.pid ]]
}

start_proxy() {
    "${CARGO_TARGET_DIR:-target}/$profile/examples/$1" 127.0.0.1:0 "127.0.0.1:$nginx_port" \
        >"$scratch/$1.out" 2>"$scratch/$1.log" &
    pid[$1]=$!
    await "$1 to listen" grep -qs '^listening on' "$scratch/$1.out"
    port[$1]=$(sed 's/.*://' "$scratch/$1.out")
}

# fetch BUILD FILE [CURL OPTION...]
fetch() { curl -q -fsS --noproxy '*' --max-time 60 "${@:3}" "http://127.0.0.1:${port[$1]}/$2"; }

check_download() {
    fetch "$@" | cmp - "$scratch/www/$2" || fail "$2 did not come through $1 intact"
}

check_downloads() {
    local file downloads=()
    for file in empty 1KiB 32KiB 1MiB large large; do
        check_download "$1" "$file" &
        downloads+=($!)
    done
    # Slower than nginx, so that the proxy's writes stall.
    check_download "$1" large --limit-rate "$((2 * large_mib))M"
    for download in "${downloads[@]}"; do wait "$download"; done
}

# request FD FILE: asks for a file on an open connection, and reads the reply's header.
request() {
    local line
    printf 'GET /%s HTTP/1.1\r\nHost: localhost\r\n\r\n' "$2" >&"$1"
    while read -r line <&"$1" && [[ $line != $'\r' ]]; do :; done
}

# A client resets its connection in mid-download, and one that was open beside it goes on.
reset_one_of_two() {
    exec 3<>"/dev/tcp/127.0.0.1/$1" 4<>"/dev/tcp/127.0.0.1/$1"
    request 3 large
    exec 3>&- # Closing with bytes unread sends a reset.
    until grep -q 'the relay to .* failed: \(Connection reset\|Broken pipe\)' "$2"; do sleep 0.05; done
    request 4 1MiB
    head -c 1048576 <&4
}

# hold_idle PORT COUNT MARK: each connection downloads 32 KiB and stays open.
hold_idle() {
    local fd count
    for ((count = 0; count < $2; count++)); do
        exec {fd}<>"/dev/tcp/127.0.0.1/$1"
        request "$fd" 32KiB
        head -c 32768 <&"$fd"
    done >"$3.bodies"
    touch "$3"
    exec sleep 600
}
export -f request reset_one_of_two hold_idle

check_reset() {
    timeout 60 bash -ec 'reset_one_of_two "$@"' - "${port[$1]}" "$scratch/$1.log" |
        cmp - "$scratch/www/1MiB" || fail "$1 did not report a reset and go on"
}

check_refused_upstream() {
    stop "$nginx_pid"
    for build in "${builds[@]}"; do
        ! fetch "$build" 1KiB 2>/dev/null || fail "$build answered with no upstream"
        await "$build to report the refusal" \
            grep -q "cannot connect to 127.0.0.1:$nginx_port: Connection refused" "$scratch/$build.log"
    done
    start_nginx || fail "nginx did not start again: $(cat "$scratch/nginx.log")"
    for build in "${builds[@]}"; do check_download "$build" 1MiB; done
}

resident_kib() { awk '/^Rss:/ { print $2 }' "/proc/${pid[$1]}/smaps_rollup"; }
peak_kib() { awk '/^VmHWM:/ { print $2 }' "/proc/${pid[$1]}/status"; }
cpu_ticks() { awk '{ print $14 + $15 }' "/proc/${pid[$1]}/stat"; }

# record BUILD NAME EXPRESSION
record() { awk "BEGIN { printf \"%f\n\", $3 }" >>"$scratch/$1.$2"; }

open_idle() {
    local before
    before=$(resident_kib "$1")
    bash -ec 'hold_idle "$@"' - "${port[$1]}" "$idle" "$scratch/$1.idle" &
    await "$idle connections through $1" test -e "$scratch/$1.idle"
    [[ $(wc -c <"$scratch/$1.idle.bodies") == $((idle * 32768)) ]] || fail "$1 cut a download short"
    rm "$scratch/$1.idle.bodies"
    record "$1" idle_pair "($(resident_kib "$1") - $before) / $idle"
    record "$1" idle_total "$(resident_kib "$1") / 1024"
}

# load BUILD FILE
load() {
    local before cpu requests bytes micros errors
    before=$(cpu_ticks "$1")
    wrk -t 1 -c "$busy" -d "$seconds" --timeout 30 -s "$scratch/summary.lua" \
        "http://127.0.0.1:${port[$1]}/$2" >"$scratch/wrk"
    cpu="(($(cpu_ticks "$1") - $before) / $(getconf CLK_TCK))"
    read -r requests bytes micros errors < <(tail -n 1 "$scratch/wrk")
    ((requests > 0 && errors == 0)) || fail "wrk met errors through $1: $(cat "$scratch/wrk")"
    record "$1" "$2.requests" "$requests / $micros * 1e6"
    record "$1" "$2.requests_per_cpu" "$requests / $cpu"
    record "$1" "$2.mib" "$bytes / 2^20 / $micros * 1e6"
    record "$1" "$2.mib_per_cpu" "$bytes / 2^20 / $cpu"
}

median() { sort -g "$1" | awk '{ values[NR] = $1 } END { print values[int((NR + 1) / 2)] }'; }

# row LABEL NAME DECIMALS
row() {
    awk -v label="$1" -v ours="$(median "$scratch/proxy.$2")" \
        -v theirs="$(median "$scratch/proxy_baseline.$2")" \
        "BEGIN { printf \"| %s | %.$3f | %.$3f | %.2f |\n\", label, ours, theirs, ours / theirs }"
}

install_tools
cargo build --quiet "${cargo_flags[@]}" --features io --example proxy --example proxy_baseline

# nginx holds a socket for each idle connection of both builds, and a proxy two for each of its own.
ulimit -n "$(ulimit -Hn)" 2>/dev/null || true
room=$((($(ulimit -n) - 300) / 2))
((room > 0)) || fail "the limit of $(ulimit -n) open files is too low"
((idle <= room)) || idle=$room

scratch=$(mktemp -d)
trap 'stop $(jobs -p); rm -rf "$scratch"' EXIT
mkdir "$scratch/www"
for file in empty:0 1KiB:1K 32KiB:32K 1MiB:1M "large:${large_mib}M"; do
    head -c "${file#*:}" /dev/urandom >"$scratch/www/${file%:*}"
done
cat >"$scratch/summary.lua" <<'END'
function done(summary)
    local e = summary.errors
    local errors = e.connect + e.read + e.write + e.status + e.timeout
    print(string.format("%d %d %d %d", summary.requests, summary.bytes, summary.duration, errors))
end
END

# nginx cannot pick a port by itself. These lie below the ones that Linux hands out.
for attempt in 1 2 3 4 5; do
    nginx_port=$((20000 + RANDOM % 10000))
    start_nginx && break
    ((attempt < 5)) || fail "nginx did not start: $(cat "$scratch/nginx.log")"
done

declare -A pid port
for build in "${builds[@]}"; do
    start_proxy "$build"
    check_downloads "$build"
    check_reset "$build"
done
check_refused_upstream

# The figures come from fresh processes.
for build in "${builds[@]}"; do
    stop "${pid[$build]}"
    rm "$scratch/$build.out"
    start_proxy "$build"
    check_download "$build" 32KiB
    open_idle "$build"
done
for ((round = 0; round < rounds; round++)); do
    for file in 1KiB 1MiB; do
        load "${builds[round % 2]}" "$file"
        load "${builds[1 - round % 2]}" "$file"
    done
done
for build in "${builds[@]}"; do
    record "$build" peak "$(peak_kib "$build") / 1024"
    check_download "$build" large
done

echo "Every check passed. These are $profile builds with $idle idle connections and $busy busy ones."
echo "Rates are medians of $rounds runs of $seconds s, and CPU time is the proxy's."
echo
echo "| | pooled-bytes | tokio | Ratio |"
echo "| --- | --- | --- | --- |"
row "1 MiB file: MiB a second" 1MiB.mib 0
row "1 MiB file: MiB for each CPU second" 1MiB.mib_per_cpu 0
row "1 KiB file: requests a second" 1KiB.requests 0
row "1 KiB file: requests for each CPU second" 1KiB.requests_per_cpu 0
row "Resident KiB for each idle connection" idle_pair 1
row "Resident MiB with only the idle connections" idle_total 1
row "Peak resident MiB" peak 1
