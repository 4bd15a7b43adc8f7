#!/bin/sh
# Lints the backend for aarch64, and runs its tests under qemu-user: with NEON, and then with the portable kernels.
# It is for a Linux machine of another architecture. Emulation shows that results are right, and nothing about speed.
#
# Usage: scripts/test_aarch64.sh [ARGUMENT...]     They go to `cargo test`, as the name of a test would.
set -eu
cd "$(dirname "$0")/.."

target=aarch64-unknown-linux-gnu
linker=aarch64-linux-gnu-gcc
status=0

missing() {
    echo "error: $1 is missing; install it with: $2" >&2
    status=1
}

has() {
    command -v "$1" >/dev/null
}

if ! has cargo; then
    missing "Rust" "rustup, from https://rustup.rs"
else
    [ -d "$(rustc --print target-libdir --target $target)" ] || missing "Rust's library for aarch64" "rustup target add $target"
    cargo clippy --version >/dev/null 2>&1 || missing "clippy" "rustup component add clippy"
fi
has qemu-aarch64 || missing "qemu-aarch64" "apt-get install qemu-user"
if has $linker; then
    libc=$($linker -print-file-name=libc.so.6)
    [ -f "$libc" ] || missing "the C library for aarch64" "apt-get install libc6-dev-arm64-cross"
else
    missing "$linker" "apt-get install gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
fi
[ $status -eq 0 ] || exit $status

export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=$linker
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64
# Where the emulator finds the loader and the C library.
QEMU_LD_PREFIX=$(dirname "$(dirname "$libc")")
export QEMU_LD_PREFIX

cargo clippy --locked --release --target $target --package chet-backend-heaan --all-targets -- -D warnings
for simd in neon portable; do
    echo "== CHET_SIMD=$simd"
    CHET_SIMD=$simd cargo test --locked --release --target $target --package chet-backend-heaan "$@"
done
