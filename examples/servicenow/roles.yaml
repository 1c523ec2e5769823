# Plain assignments: one direct row for each subject and built-in role.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: playbook-operators
  namespace: payments
spec:
  engineRef: {name: servicenow}
  includes:
    - {kind: BuiltinRole, name: pd_operator}
    - {kind: BuiltinRole, name: pd_cancel}
  subjects:
    - {kind: Group, name: Payments on-call}
    - {kind: ServiceUser, name: payments-integration}
---
# A custom role, which contains playbook.write. Its holders build playbooks from the Payments activities only.
# With pd_author instead, ServiceNow's stock rules would open every activity to them.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: playbook-authors
  namespace: payments
spec:
  engineRef: {name: servicenow}
  externalName: payments_playbook_author
  includes:
    - {kind: BuiltinRole, name: playbook.write}
  subjects:
    - {kind: User, name: alice@example.com}
  serviceNow:
    contentFilters:
      - name: activities
        table: sys_pd_activity_definition
        conditions:
          - {key: label, operator: StartsWith, values: [Payments]}
---
# Through a group: the group gets the role, and the subjects join it.
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata:
  name: flow-readers
  namespace: payments
spec:
  engineRef: {name: servicenow}
  includes:
    - {kind: BuiltinRole, name: fd_read}
  subjects:
    - {kind: User, name: bob@example.com}
  serviceNow:
    group: {name: Payments flow readers, create: true}
