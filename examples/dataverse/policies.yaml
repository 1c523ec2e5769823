apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: post-invoices
  namespace: finance
spec:
  engineRef: {name: dataverse}
  workflows:
    - {name: Post invoices, type: DesktopFlow}
  owner: {kind: User, name: olga@example.com}
  access:
    - {kind: Role, name: invoice-clerks, verbs: [run]}
---
# Every machine in the group gets the same shares.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: invoice-robots
  namespace: finance
spec:
  engineRef: {name: dataverse}
  workflows:
    - {name: Invoice robots, type: MachineGroup}
  access:
    - {kind: Role, name: desktop-flow-runner, verbs: [run]}
---
# A cloud flow that outlasts its maker: an application user owns it, once its grant consents.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: invoice-intake
  namespace: finance
spec:
  engineRef: {name: dataverse}
  workflows:
    - name: Invoice intake
  owner: {kind: ServiceUser, name: 6f1c2a9e-3b7d-4c58-9e21-0a4d8b7c5e13}
  requires: [prvCreateflowsession]
  runAs: {kind: Owner}
  access: []
