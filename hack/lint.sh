#!/usr/bin/env bash
# Formatting, lints and types for every language here, and a check that the generated files are fresh.
set -euo pipefail
cd "$(dirname "$0")/.."

PATH=$(hack/install.sh linters):$PATH
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

cargo fmt --check
cargo clippy --locked --all-targets --all-features -- --deny warnings
shellcheck hack/*.sh .ci/run
ruff check --no-cache --line-length 120 hack
ruff format --no-cache --line-length 120 --check hack
mypy --strict --cache-dir "$scratch/mypy" hack/*.py
(cd hack/tools && ! gofmt -l . | grep . && CGO_ENABLED=0 go vet ./...)

hack/generate.sh "$scratch/generated"
(cd "$scratch/generated" && find . -type f) | while read -r file; do
  diff -u "$file" "$scratch/generated/$file" || { echo "$file is stale: run make generate" && exit 1; }
done
