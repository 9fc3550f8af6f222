# Sourced by the scripts that drive the Redis examples, from the root of the repository.

for tool in redis-cli redis-benchmark; do
    command -v "$tool" >/dev/null || { echo "$tool not found: install redis-tools" >&2; exit 1; }
done

scratch=$(mktemp -d)
server_pid=
trap 'stop_server; rm -rf "$scratch"' EXIT

# start_server PROFILE EXAMPLE: runs a built example on a free loopback port, and sets $port.
start_server() {
    rm -f "$scratch/banner"
    mkfifo "$scratch/banner"
    "${CARGO_TARGET_DIR:-target}/$1/examples/$2" 127.0.0.1:0 >"$scratch/banner" &
    server_pid=$!
    read -r -t 10 banner <"$scratch/banner"
    port=${banner##*:}
}

stop_server() {
    if [ -n "$server_pid" ]; then
        kill "$server_pid" 2>/dev/null || true
        wait "$server_pid" 2>/dev/null || true
        server_pid=
    fi
}
