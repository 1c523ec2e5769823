apiVersion: flowgrant.dev/v1alpha1
kind: ServiceUserGrant
metadata:
  name: triage-bot
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  serviceUser:
    name: payments-triage-bot
    create: true
  grantedTo:
    - {kind: Group, name: payments-sre}
  consent:
    permissions: ["app-engine:*:run", "automation:workflows:*", "storage:*:read"]
---
# What the service user holds. Consent never adds to it.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: triage-bot
  namespace: payments
spec:
  engineRef:
    name: dynatrace
  rules:
    - permissions: ["app-engine:apps:run", "app-engine:functions:run", "automation:workflows:read", "automation:workflows:run"]
    - permissions: ["storage:logs:read", "storage:buckets:read"]
  subjects:
    - {kind: ServiceUser, name: payments-triage-bot}
