workflow:
  id: restart
  name: "Restart ledger"  # a comment
  disabled: false
  permissions: &list
  - noc
  owners: *list
  description: |
    permissions: [admin]
  triggers:
  - type: manual
