# Keep loads this file at start-up, and refuses API writes to the workflow.
workflow:
  id: rotate-certificates
  name: Rotate certificates
  permissions:
    - noc
  triggers:
    - type: manual
  actions:
    - name: announce
      provider:
        type: console
        with:
          message: rotating
