#!/usr/bin/env bash
# Writes the image to the given file, as an OCI archive. It needs no daemon, and pulls nothing.
set -euo pipefail
archive=$(realpath -m "$1")
cd "$(dirname "$0")/.."

hack/apt-install.sh buildah buildah
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
hack/image-root.sh "$scratch/root"

# The commit's time stands for the build's, so that the same files always give the same digest.
mkdir -p "$(dirname "$archive")"
buildah --root "$scratch/storage" --runroot "$scratch/run" --storage-driver vfs \
  build --quiet --isolation chroot --pull-never --identity-label=false \
  --timestamp "${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct)}" \
  --build-context "root=$scratch/root" --tag "oci-archive:$archive" .
