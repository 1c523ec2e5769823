{{- /* An upgrade with --reuse-values has no such key. */}}
{{- if (.Values.finalizerPolicy).enabled }}
{{- $name := include "flowgrant.fullname" . }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
spec:
  # The operator adds the finalizer itself wherever it is missing.
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - apiGroups: [flowgrant.dev]
        apiVersions: ["*"]
        operations: [CREATE]
        resources: [roles, serviceusergrants, workflowpolicies]
  matchConditions:
    - name: lacks-the-finalizer
      expression: "!('flowgrant.dev/revoke' in object.metadata.?finalizers.orValue([]))"
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          [JSONPatch{
            op: 'add',
            path: '/metadata/finalizers',
            value: object.metadata.?finalizers.orValue([]) + ['flowgrant.dev/revoke']
          }]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
{{- end }}
