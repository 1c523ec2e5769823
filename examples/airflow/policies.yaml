# Airflow cannot let someone trigger a DAG without letting them pause it, so run comes with edit.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: daily
  namespace: payments
spec:
  engineRef: {name: airflow}
  workflows:
    - tag: payments
  access:
    - {kind: Role, name: team, verbs: [view]}
    - {kind: Role, name: on-call, verbs: [edit, run, restart, cancel]}
    - {kind: ServiceUser, name: payments-bot, verbs: [view, edit, run]}
---
# A DAG's author sets its tags, so a DAG that must stay closed is selected by its id.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: failover
  namespace: payments
spec:
  engineRef: {name: airflow}
  workflows:
    - id: payments_failover
  access:
    - {kind: Role, name: on-call, verbs: [view]}
