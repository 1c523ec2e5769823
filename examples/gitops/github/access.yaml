# Copy this to .github/workflows/ in the repository that holds access/. docs/guides/pull-requests.md explains it.
name: access

on:
  pull_request:
    types: [opened, synchronize, reopened, labeled, unlabeled]

permissions:
  contents: read
  pull-requests: write

jobs:
  review:
    runs-on: ubuntu-24.04
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      # The checkout is the merge commit, so its first parent is the target branch.
      - uses: actions/checkout@v4
        with: {fetch-depth: 2, persist-credentials: false}
      # Name the repository that publishes your releases of flowgrant.
      - uses: OWNER/flowgrant/.github/actions/setup-flowgrant@v0.1.0
      - run: flowgrant validate -f access/
      - run: flowgrant diff HEAD^1 access/ -o markdown >comment.md
      - run: gh pr comment ${{ github.event.number }} --body-file comment.md --edit-last --create-if-none
      - if: ${{ !contains(github.event.pull_request.labels.*.name, 'access-approved') }}
        run: flowgrant diff HEAD^1 access/ --fail-on widening
