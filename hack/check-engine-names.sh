#!/usr/bin/env bash
# Fails if code in src names an engine outside that engine's folder, its API block and the lists of engines.
# Comments and unit tests may name any engine.
set -euo pipefail
cd "$(dirname "$0")/.."

# The list of products, and the API types that have a field for each engine's block.
lists='^src/(engines/mod|api/blocks/mod|api/engine|api/role)\.rs:'

# Each line of code, as FILE:LINE:TEXT. An inline test module ends at the next brace in the first column.
# shellcheck disable=SC2016 # The dollar signs are awk's.
code=$(find src -name '*.rs' -not -name tests.rs -not -name testing.rs -not -path '*/tests/*' -exec awk '
  /^mod tests \{/ { in_tests = 1 }
  !in_tests { text = $0; sub(/(^| )\/\/.*/, "", text); print FILENAME ":" FNR ":" text }
  /^\}/ { in_tests = 0 }
' {} + | grep -Ev "$lists")

status=0
for folder in src/engines/*/; do
  engine=$(basename "$folder")
  [[ $engine != http ]] || continue
  if [[ $engine == keep ]]; then
    # This name is also a verb. In lower case it counts only as a module, a field or a whole string.
    pattern='Keep([^a-z]|$)|KEEP([^A-Z]|$)|keep::|::keep([^a-z_(]|$)|\.keep([^a-z_(]|$)|"keep"'
  else
    # Any case, with or without underscores: ServiceNow, serviceNow, service_now.
    pattern=$(awk '{ for (i = 1; i <= length; i++) { c = substr($0, i, 1); printf "[%s%s]_?", c, toupper(c) } }' <<<"$engine")
  fi
  if grep -Ev "^src/(engines/$engine/|api/blocks/$engine\.rs:)" <<<"$code" | grep -E "^[^:]+:[0-9]+:.*($pattern)"; then
    echo "The code above names $engine. Move it to $folder, or ask the engine through its Product." >&2
    status=1
  fi
done
exit $status
