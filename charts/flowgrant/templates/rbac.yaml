{{- if .Values.rbac.create }}
{{- $name := include "flowgrant.fullname" . }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
rules:
  # It patches only its finalizer.
  - apiGroups: [flowgrant.dev]
    resources: [engines, roles, serviceusergrants, workflowpolicies]
    verbs: [list, watch, patch]
  - apiGroups: [flowgrant.dev]
    resources: [engines/status, roles/status, serviceusergrants/status, workflowpolicies/status]
    verbs: [patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
{{ include "flowgrant.subjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "flowgrant.metadata" . | nindent 2 }}
rules:
  # The Engines' credentials.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch]
  # RBAC cannot limit a create by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "flowgrant.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
{{ include "flowgrant.subjects" . }}
{{- range .Values.secretNamespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-secrets
  namespace: {{ quote . }}
  labels:
    {{- include "flowgrant.labels" $ | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-secrets
  namespace: {{ quote . }}
  labels:
    {{- include "flowgrant.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-secrets}
{{ include "flowgrant.subjects" $ }}
{{- end }}
{{- end }}
