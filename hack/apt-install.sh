#!/usr/bin/env bash
# Installs Debian packages, unless the program that is named first is on the PATH already.
#
# usage: apt-install.sh PROGRAM PACKAGE...
set -euo pipefail

command -v "$1" >/dev/null && exit
as_root=(env DEBIAN_FRONTEND=noninteractive)
[[ $EUID == 0 ]] || as_root=(sudo --non-interactive "${as_root[@]}")
if ! command -v apt-get >/dev/null || ! "${as_root[@]}" true; then
  echo "$1 is missing: install the package $2" >&2
  exit 1
fi
echo "==> installing $2, once" >&2
# Tests that run side by side may each need a package, and apt does not wait for its lists.
exec 9>"${TMPDIR:-/tmp}/flowgrant-apt-$EUID.lock" && flock 9
"${as_root[@]}" apt-get update --quiet=2 >&2
"${as_root[@]}" apt-get install --quiet=2 --option DPkg::Lock::Timeout=300 --no-install-recommends "${@:2}" >&2
