#!/usr/bin/env bash
# Breaks the production code in one place at a time, in a copy, and confirms that a model fails.
#
#   loom-tests/mutants.sh          every break
#   loom-tests/mutants.sh TEXT     the breaks whose names contain TEXT
#   loom-tests/mutants.sh --stale  only check that each break still matches the source
set -euo pipefail
cd "$(dirname "$0")/.."

filter=${1:-}
root=$PWD
copy=$root/target/mutants
export CARGO_TARGET_DIR=$copy/target RUST_BACKTRACE=0
failures=0

build() { (cd "$copy" && cargo test --features loom --lib --no-run) >"$copy/log" 2>&1; }
run() { (cd "$copy" && cargo test --features loom --lib -- "models::$1") >"$copy/log" 2>&1; }
report() { printf '%-9s %s\n' "$1" "$2"; }
fail() { report "$@"; failures=$((failures + 1)); }

# mutant NAME MODEL FILE OLD NEW: replaces the one OLD in src/FILE, and expects MODEL to fail.
mutant() {
    local name=$1 model=$2 file=src/$3 old=$4 new=$5 source
    source=$(<"$root/$file")
    if [[ $source != *"$old"* || ${source#*"$old"} == *"$old"* ]]; then
        fail STALE "$name: its text is not in $file exactly once"
        return
    fi
    [[ $filter != --stale && $name == *"$filter"* ]] || return 0
    printf '%s\n' "${source%%"$old"*}$new${source#*"$old"}" >"$copy/$file"
    if ! build; then
        fail BROKEN "$name: it does not compile"
        grep -A12 -m1 '^error' "$copy/log"
    elif run "$model"; then
        fail SURVIVED "$name"
    else
        report caught "$name"
    fi
    cp "$root/$file" "$copy/$file"
}

if [[ $filter != --stale ]]; then
    mkdir -p "$copy"
    for entry in Cargo.toml Cargo.lock README.md build.rs src loom-tests docs tests benches examples; do
        rm -rf "${copy:?}/$entry"
        cp -r "$entry" "$copy/"
    done
    run "" || { cat "$copy/log"; echo "the models fail on the unbroken code" >&2; exit 1; }
fi

for list in loom-tests/mutants/*.sh; do
    source "$list"
done

exit $((failures > 0))
