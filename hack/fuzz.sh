#!/usr/bin/env bash
# Runs the named fuzz targets, or all of them, for FUZZ_SECONDS each. What a target finds goes to fuzz/artifacts.
set -euo pipefail
cd "$(dirname "$0")/.."

PATH=$(hack/install.sh cargo-fuzz):$PATH
cache=${FLOWGRANT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/flowgrant}/fuzz
# The fuzz targets get the versions that the product is built with.
cp Cargo.lock fuzz/Cargo.lock

targets=("$@")
(($#)) || mapfile -t targets < <(cargo fuzz list)

for target in "${targets[@]}"; do
  corpus=$cache/corpus/$target options=(-max_total_time="${FUZZ_SECONDS:-600}" -timeout=20 -print_final_stats=1)
  mkdir -p "$corpus"
  if [[ $target == manifests ]]; then
    for example in examples/*/engine.yaml; do
      awk 'FNR == 1 { print "---" } 1' "${example%/*}"/*.yaml >"$corpus/$(basename "${example%/*}")"
    done
  else
    cp fuzz/seeds/"$target"/* "$corpus"
  fi
  [[ ! -e fuzz/$target.dict ]] || options+=(-dict="fuzz/$target.dict")
  # The crate forbids unsafe code, so it needs no sanitizer, and so no nightly compiler.
  cargo fuzz run --sanitizer none --target-dir "$cache/target" "$target" "$corpus" -- "${options[@]}"
done
