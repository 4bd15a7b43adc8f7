#!/bin/sh
# Compiles random networks, and runs each under real encryption and on the noise backend. It fails if a result misses
# its tolerance, or if the real error is not the one that the simulator predicts.
#
# Usage: scripts/check_simulator.sh [FROM..TO]     The seeds. Default: 0..3000
set -eu
cd "$(dirname "$0")/.."
CHET_SEEDS="${1:-0..3000}" exec cargo test --release -p chet-passes --test random simulator:: -- --nocapture
