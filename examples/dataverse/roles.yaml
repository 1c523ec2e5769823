# The least that runs a desktop flow. At User depth it reaches only the flows that its holder owns or is given.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: desktop-flow-runner
  namespace: finance
spec:
  engineRef: {name: dataverse}
  externalName: Desktop flow runner
  rules:
    - depth: User
      permissions: [prvReadWorkflow, prvReaddesktopflowbinary]
    - depth: User
      permissions: [prvCreateflowsession, prvWriteflowsession, prvAppendflowsession, prvAppendToflowsession]
    - depth: User
      permissions: [prvCreateworkflowbinary, prvWriteworkflowbinary, prvAppendworkflowbinary, prvAppendToworkflowbinary]
  includes:
    - {kind: BuiltinRole, name: Desktop Flows Machine User}
  subjects:
    - {kind: Role, name: invoice-clerks}
    - {kind: User, name: olga@example.com}
    - {kind: ServiceUser, name: 6f1c2a9e-3b7d-4c58-9e21-0a4d8b7c5e13}
---
# A Role with only subjects is a team. A Group is a Dataverse team, by its name, its id or its Entra group's id.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: invoice-clerks
  namespace: finance
spec:
  engineRef: {name: dataverse}
  subjects:
    - {kind: Group, name: Accounts payable}
    - {kind: User, name: alice@example.com}
---
# Auditors see every flow and every run, and a column that the environment has secured.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: auditor
  namespace: finance
spec:
  engineRef: {name: dataverse}
  rules:
    - depth: Organization
      permissions: [prvReadWorkflow, prvReadflowsession]
  dataverse:
    columns:
      - {table: flowsession, column: outputs, allow: [read]}
  subjects:
    - {kind: User, name: audrey@example.com}
