# The roles that Dynatrace recommends for Workflows.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: workflow-viewer
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  rules:
    - permissions: ["app-engine:apps:run", "automation:workflows:read"]
  dynatrace:
    statements: |
      // The history of executions, and no other system data.
      ALLOW storage:system:read WHERE storage:event.provider = "AUTOMATION_ENGINE";
      ALLOW storage:buckets:read WHERE storage:table-name = "dt.system.events";
  subjects:
    - {kind: Group, name: payments-support}
---
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: workflow-user
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  includes:
    - {kind: Role, name: workflow-viewer}
  rules:
    - permissions: ["app-engine:functions:run", "automation:workflows:run", "automation:workflows:write"]
  subjects:
    - {kind: Group, name: payments-sre}
---
# A simple workflow has one trigger and one task, and uses no workflow hours.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: simple-workflow-author
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  includes:
    - {kind: Role, name: workflow-viewer}
  rules:
    - permissions: ["app-engine:functions:run", "automation:workflows:run"]
    - permissions: ["automation:workflows:write"]
      conditions:
        - {key: "automation:workflow-type", operator: Equals, values: [SIMPLE]}
  subjects:
    - {kind: User, name: bob@example.com}
---
# Reaches every workflow and execution in the environment.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: workflow-admin
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  includes:
    - {kind: Role, name: workflow-user}
  rules:
    - permissions: ["automation:workflows:admin"]
  subjects:
    - {kind: User, name: alice@example.com}
---
# One of Dynatrace's default policies, for the logs of two namespaces only.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: payments-logs
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  dynatrace:
    bindings:
      - policy: Read Logs
        boundaries:
          - query: storage:k8s.namespace.name IN ("pay", "ledger");
  subjects:
    - {kind: Group, name: payments-support}
