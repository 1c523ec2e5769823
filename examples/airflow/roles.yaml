# What the web UI needs to list DAGs and show their tasks and logs. By itself it shows no DAG.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: web-ui
  namespace: payments
spec:
  engineRef: {name: airflow}
  rules:
    - permissions:
        - Website.can_read
        - DAG Runs.can_read
        - Task Instances.can_read
        - Task Logs.can_read
        - HITL Detail.can_read
---
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: team
  namespace: payments
spec:
  engineRef: {name: airflow}
  includes:
    - {kind: Role, name: web-ui}
  subjects:
    - {kind: User, name: bob@example.com}
---
# On-call has whatever the team has.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: on-call
  namespace: payments
spec:
  engineRef: {name: airflow}
  includes:
    - {kind: Role, name: team}
  subjects:
    - {kind: User, name: alice@example.com}
    - {kind: User, name: carol@example.com}
