# Required Roles. For everyone else, a playbook that uses this activity is read-only.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: refund-activity
  namespace: payments
spec:
  engineRef: {name: servicenow}
  workflows:
    - {type: ActivityDefinition, name: Payments refund}
  access:
    - {kind: Role, name: playbook-authors, verbs: [edit]}
---
# A playbook's runtime permissions are only compared, unless the Engine sets writePlaybookPermissions.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: dispute-playbook
  namespace: payments
spec:
  engineRef: {name: servicenow}
  mode: Observe
  workflows:
    - name: Payments dispute
  access:
    - {kind: BuiltinRole, name: pd_operator, verbs: [view, run, cancel]}
---
# Reports any Payments flow that is published to run as the system.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: flows-run-as-initiator
  namespace: payments
spec:
  engineRef: {name: servicenow}
  mode: Observe
  workflows:
    - {type: Flow, name: "Payments *"}
  runAs: {kind: Initiator}
