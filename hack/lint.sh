#!/usr/bin/env bash
# Formatting, lints and types for every language here, and a check that the generated files are fresh.
set -euo pipefail
cd "$(dirname "$0")/.."

PATH=$(hack/install.sh linters helm promtool actionlint):$PATH
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

hack/check-engine-names.sh
cargo fmt --check
cargo clippy --locked --all-targets --all-features -- --deny warnings
cargo fmt --check --manifest-path fuzz/Cargo.toml

# Scripts are found by their first line as well as their name, since those in .ci have no suffix.
shell=() python=()
while read -r file; do
  case $file:$(head -n 1 "$file") in
    *.sh:* | *:'#!'*sh) shell+=("$file") ;;
    *.py:* | *:'#!'*python*) python+=("$file") ;;
  esac
done < <(find .ci .github hack -type f -not -path '*/__pycache__/*')
shellcheck "${shell[@]}"
ruff check --no-cache --line-length 120 "${python[@]}"
ruff format --no-cache --line-length 120 --check "${python[@]}"
mypy --strict --scripts-are-modules --cache-dir "$scratch/mypy" "${python[@]}"
if gofmt -l hack/tools | grep .; then exit 1; fi
hack/go.sh vet ./...

actionlint .github/workflows/*.yaml examples/gitops/github/*.yaml
python3 hack/links.py

promtool check rules charts/flowgrant/files/alerts.yaml
promtool test rules charts/flowgrant/alerts_test.yaml
# promtool reads the format before OpenMetrics, in which a counter's name includes its suffix.
sed -E '/^# HELP/{N;s/^(# HELP [a-z_]+)(.*# TYPE [a-z_]+) counter$/\1_total\2_total counter/;}' \
  src/operator/telemetry/testdata/metrics.txt | promtool check metrics

hack/generate.sh "$scratch/generated"
(cd "$scratch/generated" && find . -type f) | while read -r file; do
  diff -u "$file" "$scratch/generated/$file" || { echo "$file is stale: run make generate" && exit 1; }
done
