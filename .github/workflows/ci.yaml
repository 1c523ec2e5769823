name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/setup-go@v5
        with:
          go-version-file: hack/tools/go.mod
          cache-dependency-path: hack/tools/go.sum
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup default 1.95
      - uses: actions/cache@v4
        with:
          path: ~/.cache/flowgrant
          key: flowgrant-${{ hashFiles('hack/tools/go.sum', 'hack/*.txt') }}-${{ hashFiles('Cargo.lock') }}
          restore-keys: flowgrant-${{ hashFiles('hack/tools/go.sum', 'hack/*.txt') }}-
      - run: sudo apt-get update
      # The image's test runs it in a user namespace, which Ubuntu denies to bubblewrap by default.
      - run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: make lint
      - run: make test

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - run: docker build --tag flowgrant .
      - run: docker run --rm --read-only --cap-drop ALL --network none flowgrant crds engine | diff - <(tail -n +2 crds/engine.yaml)
