#!/usr/bin/env bash
# Prints the path of a Chromium for the report's test. Set CHROMIUM to choose one. If the machine has none, Debian's
# package is installed.
set -euo pipefail

find_browser() {
  local name
  for name in "${CHROMIUM:-}" chromium google-chrome chromium-browser \
    '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome'; do
    [[ -n $name ]] && command -v "$name" && return
  done
  return 1
}

find_browser && exit

as_root=(env DEBIAN_FRONTEND=noninteractive)
[[ $EUID == 0 ]] || as_root=(sudo --non-interactive "${as_root[@]}")
if ! command -v apt-get >/dev/null || ! "${as_root[@]}" true; then
  echo "the report's test needs a browser: install Chromium or Chrome, or set CHROMIUM to its path" >&2
  exit 1
fi
echo '==> installing Chromium, once' >&2
"${as_root[@]}" apt-get update --quiet=2 >&2
"${as_root[@]}" apt-get install --quiet=2 --option DPkg::Lock::Timeout=300 --no-install-recommends chromium fonts-liberation >&2
find_browser
