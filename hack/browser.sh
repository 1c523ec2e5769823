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

"$(dirname "$0")/apt-install.sh" chromium chromium fonts-liberation
find_browser
