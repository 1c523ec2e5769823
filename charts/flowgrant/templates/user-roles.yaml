{{- if .Values.rbac.userRoles }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "flowgrant.fullname" . }}-viewer
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
    {{- if .Values.rbac.aggregateToView }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - apiGroups: [flowgrant.dev]
    resources: [engines, roles, serviceusergrants, workflowpolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "flowgrant.fullname" . }}-editor
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
    {{- if .Values.rbac.aggregateToEdit }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    {{- end }}
rules:
  # No Engines, which hold the tenants' limits, and no status, which holds the inventory.
  - apiGroups: [flowgrant.dev]
    resources: [roles, serviceusergrants, workflowpolicies]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [flowgrant.dev]
    resources: [engines]
    verbs: [get, list, watch]
{{- end }}
