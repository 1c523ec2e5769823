#!/usr/bin/env bash
# Fills the given folder with the image's files. PROFILE names Cargo's profile, and defaults to release.
set -euo pipefail
root=$(realpath -m "$1")
cd "$(dirname "$0")/.."

# The binary goes to a folder of its own, so that it never replaces one that is linked in the usual way.
output=$(mktemp -d)
trap 'rm -rf "$output"' EXIT
CARGO_BUILD_BUILD_DIR=${CARGO_TARGET_DIR:-$PWD/target} \
  cargo rustc --locked --profile "${PROFILE:-release}" --bin flowgrant --target-dir "$output" \
  -- -C target-feature=+crt-static -C strip=symbols

umask 022
install -D --mode 755 "$output"/*/flowgrant "$root/flowgrant"
install --mode 644 LICENSE "$root/LICENSE"
mkdir -p "$root/etc/ssl/certs"
# The system's bundle may also hold private roots, which must not be published.
awk 1 /usr/share/ca-certificates/mozilla/*.crt >"$root/etc/ssl/certs/ca-certificates.crt"
