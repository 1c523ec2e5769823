name: Set up flowgrant
description: Puts a released flowgrant on the PATH, after checking the release's signature and checksum.

inputs:
  version:
    description: The release's tag, such as v0.1.0. Defaults to the tag that this action is used at.
    required: false
  token:
    description: A token that may read the releases of this action's repository.
    default: ${{ github.token }}

runs:
  using: composite
  steps:
    # Another action's step changes what these two mean, so they are read first.
    - id: release
      shell: bash
      env:
        REPOSITORY: ${{ github.action_repository }}
        VERSION: ${{ inputs.version || github.action_ref }}
      run: printf 'repository=%s\nversion=%s\n' "$REPOSITORY" "$VERSION" >>"$GITHUB_OUTPUT"
    - uses: sigstore/cosign-installer@v4.1.0
    - shell: bash
      env:
        GH_TOKEN: ${{ inputs.token }}
        REPOSITORY: ${{ steps.release.outputs.repository }}
        VERSION: ${{ steps.release.outputs.version }}
      run: |
        "$GITHUB_ACTION_PATH/install.sh" "$REPOSITORY" "$VERSION" "$RUNNER_TEMP/flowgrant"
        echo "$RUNNER_TEMP/flowgrant" >>"$GITHUB_PATH"
