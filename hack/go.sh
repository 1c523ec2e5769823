#!/usr/bin/env bash
# Runs `go build` or `go vet` on the test bed's module, with flags that make compiling Kubernetes quicker.
set -euo pipefail
cd "$(dirname "$0")/tools"

flags=(-gcflags=all=-dwarf=false)
# These are most of the code, and serving a custom resource hardly touches them, so they are not optimised.
for packages in k8s.io/{api,client-go,cli-runtime,kubectl,kubernetes} sigs.k8s.io/kustomize helm.sh; do
  flags+=("-gcflags=$packages/...=-dwarf=false -N -l")
done
CGO_ENABLED=0 GOGC=400 GOMEMLIMIT=2GiB exec go "$1" "${flags[@]}" "${@:2}"
