# No API shows a team's members. These Roles record who should be there, for review and for can-i.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: magpai-members
  namespace: payments
spec:
  engineRef: {name: magpai}
  mode: Observe
  includes:
    - {kind: BuiltinRole, name: member}
  subjects:
    - {kind: User, name: alice@example.com}
    - {kind: User, name: bob@example.com}
---
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: magpai-admins
  namespace: payments
spec:
  engineRef: {name: magpai}
  mode: Observe
  includes:
    - {kind: BuiltinRole, name: admin}
  subjects:
    - {kind: User, name: carol@example.com}
