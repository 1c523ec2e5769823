#!/usr/bin/env bash
# Writes a release's files for this machine's architecture to the given folder. With REGISTRY set, the chart and the
# plain manifests name the image REGISTRY/flowgrant.
set -euo pipefail
mkdir -p "$1"
dist=$(realpath "$1")
cd "$(dirname "$0")/.."

PATH=$(hack/install.sh helm cargo-cyclonedx):$PATH
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
name=flowgrant-v$version-linux-$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
image=${REGISTRY:+$REGISTRY/flowgrant}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

hack/image.sh "$dist/$name.oci.tar"
hack/image-root.sh "$scratch/root"

# It is set only now, since Cargo would compile the C libraries again for each new value.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct)}
export SOURCE_DATE_EPOCH
tar --create --gzip --file "$dist/$name.tar.gz" --owner 0 --group 0 --numeric-owner --mtime "@$SOURCE_DATE_EPOCH" \
  --directory "$scratch/root" flowgrant LICENSE

cargo cyclonedx --quiet --format json --spec-version 1.5 --override-filename "$name.cdx"
sed "s|path+file://$PWD|flowgrant|g" "$name.cdx.json" >"$dist/$name.cdx.json"
rm "$name.cdx.json"

cp -r charts/flowgrant "$scratch/chart"
sed -i "s|^  repository: \"\"|  repository: \"$image\"|" "$scratch/chart/values.yaml"
helm package "$scratch/chart" --destination "$dist"
awk 'FNR == 1 { print "---" } 1' crds/*.yaml >"$dist/crds.yaml"
awk 'FNR == 1 { print "---" } 1' deploy/operator/{namespace,operator}.yaml |
  sed "s|localhost/flowgrant|${image:-&}|" >"$dist/operator.yaml"

cd "$dist"
rm -f SHA256SUMS
sha256sum -- * | tee "$scratch/SHA256SUMS"
mv "$scratch/SHA256SUMS" .
