#!/usr/bin/env bash
# Installs the named parts of the test bed into a cache outside the checkout, and prints the folder
# that holds them. A part that is there already costs nothing.
set -euo pipefail

hack=$(cd "$(dirname "$0")" && pwd)
cache=${FLOWGRANT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/flowgrant}

say() { printf '==> %s\n' "$*" >&2; }
digest() { cat "$@" | git hash-object --stdin | cut -c1-12; }

bin=$cache/bin-$(digest "$hack/tools/go.sum")
mkdir -p "$bin"

# Go names each package that it compiles. Anything else that it says is passed on.
count_packages() {
  local line count=0
  while read -r line; do
    if [[ $line == *[[:space:]:]* ]]; then
      echo "$line" >&2
    elif ((++count % 50 == 0)); then
      say "$1: $count packages compiled"
    fi
  done
}

go_build() {
  local name=$1 package=$2 flags='-s -w' module
  for module in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
    flags+=" -X $module.gitVersion=v1.37.2 -X $module.gitMajor=1 -X $module.gitMinor=37"
  done
  "$hack/go.sh" build -v -ldflags "$flags" -o "$bin/$name.$$" "$package" 2>&1 | count_packages "$name"
  mv "$bin/$name.$$" "$bin/$name"
}

upstream() {
  local name=$1 package=$2
  if [[ -n ${KUBEBUILDER_ASSETS:-} && -x $KUBEBUILDER_ASSETS/$name ]]; then
    ln -sf "$KUBEBUILDER_ASSETS/$name" "$bin/$name"
  elif [[ ! -x $bin/$name ]]; then
    say "building $name, once${3:+ ($3)}"
    go_build "$name" "$package"
  fi
}

# Our own Go helpers change with the checkout, so their source is part of the key.
helper() {
  local name=$1 built
  built=$1-$(digest "$hack/tools/$1"/*.go)
  if [[ ! -x $bin/$built ]]; then
    say "building $name"
    go_build "$built" "./$name"
  fi
  ln -sf "$built" "$bin/$name"
}

# A Go program that has no part in the test bed's module. Go checks it against its public database of checksums.
go_tool() {
  local name=$1 package=$2 version=$3
  if [[ ! -x $cache/$name-$version/$name ]]; then
    say "building $name, once"
    GOBIN=$cache/$name-$version CGO_ENABLED=0 go install "$package@$version"
  fi
  ln -sf "$cache/$name-$version/$name" "$bin/$name"
}

cargo_tool() {
  local name=$1 version=$2
  if [[ ! -x $cache/$name-$version/bin/$name ]]; then
    say "building $name, once"
    env -u CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false \
      cargo install --quiet --locked --debug --root "$cache/$name-$version" "$name@$version"
  fi
  ln -sf "$cache/$name-$version/bin/$name" "$bin/$name"
}

uv() {
  if [[ ! -x $cache/uv/bin/uv ]]; then
    python3 -m venv "$cache/uv"
    "$cache/uv/bin/pip" install --quiet uv==0.13.15 >&2
  fi
  "$cache/uv/bin/uv" --system-certs "$@" >&2
}

# A virtual environment from hack/NAME.txt, with the given programs linked into $bin.
python_env() {
  local name=$1 program venv
  venv=$cache/$name-$(digest "$hack/$name.txt")
  shift
  if [[ ! -e $venv/complete ]]; then
    say "installing $name, once"
    uv venv --quiet --clear --python '>=3.11,<3.12' "$venv"
    uv pip install --quiet --python "$venv/bin/python" --no-deps --requirement "$hack/$name.txt"
    touch "$venv/complete"
  fi
  for program in "$@"; do ln -sf "$venv/bin/$program" "$bin/$program"; done
}

# From the PATH, or unpacked from Debian's package, which needs no root.
promtool() {
  local found scratch
  [[ ! -x $bin/promtool ]] || return 0
  if found=$(type -P promtool); then
    ln -sf "$found" "$bin/promtool"
  elif command -v apt-get >/dev/null; then
    say "unpacking promtool, once"
    scratch=$(mktemp -d)
    # Newer releases give it a package of its own.
    (cd "$scratch" && { apt-get download promtool 2>/dev/null || apt-get download prometheus; } && dpkg -x ./*.deb .) >&2 ||
      { say "cannot download promtool: run apt-get update, or put it on the PATH" && exit 1; }
    mv "$scratch/usr/bin/promtool" "$bin/promtool"
    rm -rf "$scratch"
  else
    say "promtool is missing: install Prometheus, which brings it" && exit 1
  fi
}

for part in "$@"; do
  case $part in
    control-plane)
      upstream kube-apiserver k8s.io/kubernetes/cmd/kube-apiserver 'about 2,100 packages'
      upstream etcd go.etcd.io/etcd/server/v3
      upstream kubectl k8s.io/kubernetes/cmd/kubectl
      ;;
    controller-manager) upstream kube-controller-manager k8s.io/kubernetes/cmd/kube-controller-manager ;;
    helm) upstream helm helm.sh/helm/v4/cmd/helm ;;
    gitops) helper fluxsync && helper argohealth ;;
    keep) python_env keep gunicorn ;;
    airflow | airflow-copies) python_env airflow airflow ;;
    linters) python_env linters shellcheck ruff mypy ;;
    promtool) promtool ;;
    actionlint) go_tool actionlint github.com/rhysd/actionlint/cmd/actionlint v1.7.12 ;;
    cargo-cyclonedx) cargo_tool cargo-cyclonedx 0.5.10 ;;
    cargo-fuzz) cargo_tool cargo-fuzz 0.13.2 ;;
    *) say "unknown part: $part" && exit 2 ;;
  esac
done
echo "$bin"
