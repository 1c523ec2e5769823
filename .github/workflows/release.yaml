# A tag such as v0.1.0 publishes and signs the image, the chart and the binaries.
#
# The repository variable REGISTRY says where the first two go, as a host and a path in lower case. A registry that does
# not take the workflow's own token also needs the secrets REGISTRY_USERNAME and REGISTRY_PASSWORD.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

env:
  REGISTRY: ${{ vars.REGISTRY }}

jobs:
  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - run: |
          : "${REGISTRY:?set the repository variable REGISTRY}"
          grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml || { echo "the tag is not the crate's version"; exit 1; }

  ci:
    needs: version
    uses: ./.github/workflows/ci.yaml

  linux:
    needs: ci
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/setup-go@v5
        with:
          go-version-file: hack/tools/go.mod
          cache: false
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: make dist
      - run: tar -xzf dist/flowgrant-v*.tar.gz flowgrant && ./flowgrant version
      # The chart and the manifests are the same for both, so only one set is kept.
      - if: matrix.arch != 'amd64'
        run: rm dist/*.tgz dist/*.yaml
      - uses: actions/upload-artifact@v4
        with:
          name: linux-${{ matrix.arch }}
          path: |
            dist
            !dist/SHA256SUMS

  macos:
    needs: ci
    runs-on: macos-latest
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - run: |
          rustup toolchain install 1.95 --profile minimal
          cargo +1.95 build --release --locked
          tar -czf "flowgrant-$GITHUB_REF_NAME-darwin-$(uname -m).tar.gz" LICENSE -C target/release flowgrant
      - uses: actions/upload-artifact@v4
        with:
          name: macos
          path: flowgrant-*.tar.gz

  publish:
    needs: [linux, macos]
    runs-on: ubuntu-24.04
    # The last lets cosign sign as this workflow, with no key to keep.
    permissions: {contents: write, packages: write, id-token: write}
    steps:
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - uses: sigstore/cosign-installer@v4.1.0
      - name: Sign in
        env:
          USERNAME: ${{ secrets.REGISTRY_USERNAME || github.actor }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          for tool in buildah cosign 'helm registry'; do
            $tool login --username "$USERNAME" --password-stdin "${REGISTRY%%/*}" <<<"$PASSWORD"
          done
      - name: Push and sign the image
        run: |
          buildah manifest create flowgrant
          for archive in dist/*.oci.tar; do buildah manifest add flowgrant "oci-archive:$archive"; done
          buildah manifest push --all --digestfile digest flowgrant "docker://$REGISTRY/flowgrant:${GITHUB_REF_NAME#v}"
          cosign sign --yes --recursive "$REGISTRY/flowgrant@$(cat digest)"
      - name: Push and sign the chart
        run: |
          digest=$(helm push dist/*.tgz "oci://$REGISTRY/charts" 2>&1 | tee /dev/stderr | sed -n 's/^Digest: //p')
          cosign sign --yes "$REGISTRY/charts/flowgrant@$digest"
      - name: Sign the files, and create the release
        working-directory: dist
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          sha256sum -- * >../SHA256SUMS && mv ../SHA256SUMS .
          cosign sign-blob --yes --bundle SHA256SUMS.sigstore.json SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes -- *
