apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: restarts
  namespace: payments
spec:
  engineRef: {name: keep}
  workflows:
    - name: "Payments restart *"
  access:
    - {kind: Role, name: on-call, verbs: [run]}
    - {kind: ServiceUser, name: payments-bot, verbs: [run]}
---
# An empty list means nobody, apart from Keep's admins.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: failover
  namespace: payments
spec:
  engineRef: {name: keep}
  workflows:
    - name: Payments failover
  access: []
