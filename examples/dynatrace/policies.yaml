# Only payments-sre and administrators reach it, and it runs as the service user whoever edits it.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: triage-errors
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  workflows:
    - name: Payments triage errors
  owner: {kind: Group, name: payments-sre}
  visibility: Owner
  runAs: {kind: ServiceUser, name: payments-triage-bot}
  requires: ["storage:logs:read", "storage:buckets:read"]
---
# Everyone with the workflow permissions reaches these.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: public-reports
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  workflows:
    - name: "Payments report *"
  owner: {kind: Role, name: workflow-admin}
  visibility: Team
