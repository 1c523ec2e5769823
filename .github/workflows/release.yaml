# A tag such as v0.1.0 publishes the image, the chart and the binaries.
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
    permissions: {contents: read, packages: write}
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - name: Build the image, and take the binary from it
        run: |
          docker build --tag flowgrant --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          docker cp "$(docker create flowgrant):/flowgrant" .
          ./flowgrant --version
          tar -czf "flowgrant-$GITHUB_REF_NAME-linux-$ARCH.tar.gz" flowgrant LICENSE
      - name: Push the image
        env: &login
          USERNAME: ${{ secrets.REGISTRY_USERNAME || github.actor }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
          docker tag flowgrant "$REGISTRY/flowgrant:${GITHUB_REF_NAME#v}-$ARCH"
          docker push "$REGISTRY/flowgrant:${GITHUB_REF_NAME#v}-$ARCH"
      - uses: actions/upload-artifact@v4
        with:
          name: linux-${{ matrix.arch }}
          path: flowgrant-*.tar.gz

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
    permissions: {contents: write, packages: write}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - name: Push the image and a chart that names it
        env: *login
        run: |
          version=${GITHUB_REF_NAME#v} image=$REGISTRY/flowgrant
          docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
          docker buildx imagetools create --tag "$image:$version" "$image:$version"-{amd64,arm64}
          sed -i "s|^  repository: \"\"|  repository: $image|" charts/flowgrant/values.yaml
          helm package charts/flowgrant --destination dist
          helm push "dist/flowgrant-$version.tgz" "oci://$REGISTRY/charts"
          kubectl kustomize deploy/operator | sed "s|localhost/flowgrant|$image|" >dist/operator.yaml
          for crd in crds/*.yaml; do echo --- && cat "$crd"; done >dist/crds.yaml
      - name: Create the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          (cd dist && sha256sum -- * >../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/* SHA256SUMS
