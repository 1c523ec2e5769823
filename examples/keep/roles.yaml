# Everyone who works incidents has Keep's noc role, which may run a workflow unless its list says otherwise.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: responders
  namespace: payments
spec:
  engineRef: {name: keep}
  includes:
    - {kind: BuiltinRole, name: noc}
  subjects:
    - {kind: User, name: alice@example.com}
    - {kind: User, name: bob@example.com}
    - {kind: User, name: carol@example.com}
    - {kind: ServiceUser, name: payments-bot}
---
# A Role with only subjects is a team. Keep has no teams, so policies get the members.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: on-call
  namespace: payments
spec:
  engineRef: {name: keep}
  subjects:
    - {kind: User, name: alice@example.com}
---
# Leads have whatever on-call has.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: leads
  namespace: payments
spec:
  engineRef: {name: keep}
  includes:
    - {kind: Role, name: on-call}
  subjects:
    - {kind: User, name: carol@example.com}
