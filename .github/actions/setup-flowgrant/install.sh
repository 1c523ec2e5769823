#!/usr/bin/env bash
# Downloads a release's command line into a folder. It needs gh and cosign.
#
# usage: install.sh OWNER/REPOSITORY TAG FOLDER
set -euo pipefail
repository=$1 tag=$2 folder=$3

[[ $tag == v[0-9]* ]] || { echo "'$tag' is not a release's tag: set the input version" >&2 && exit 1; }
system=$(uname -s | tr '[:upper:]' '[:lower:]')
archive=flowgrant-$tag-$system-$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/').tar.gz

mkdir -p "$folder"
cd "$folder"
gh release download "$tag" --repo "$repository" --clobber --pattern "$archive" --pattern 'SHA256SUMS*'
cosign verify-blob SHA256SUMS --bundle SHA256SUMS.sigstore.json \
  --certificate-identity "https://github.com/$repository/.github/workflows/release.yaml@refs/tags/$tag" \
  --certificate-oidc-issuer https://token.actions.githubusercontent.com
grep -F " $archive" SHA256SUMS | shasum --algorithm 256 --check
tar -xzf "$archive" flowgrant
