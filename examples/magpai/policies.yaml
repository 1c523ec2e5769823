# It uses Carol's integrations, so only admins may run it.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: month-end-close
  namespace: payments
spec:
  engineRef: {name: magpai}
  mode: Observe
  workflows:
    - id: wf-month-end
  owner: {kind: User, name: carol@example.com}
  visibility: Admin
  runAs: {kind: Owner}
---
# Everyone runs it with their own access.
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata:
  name: expense-claim
  namespace: payments
spec:
  engineRef: {name: magpai}
  mode: Observe
  workflows:
    - id: wf-expenses
  visibility: Team
  runAs: {kind: Initiator}
  showOnHomePage: true
  archived: false
