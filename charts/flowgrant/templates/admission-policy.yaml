{{- /* An upgrade with --reuse-values has no such key. */}}
{{- if (.Values.admissionPolicy).enabled }}
{{- $name := include "flowgrant.fullname" . }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      # A deletion is never refused, so a namespace can always be deleted.
      - apiGroups: [flowgrant.dev]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [roles, serviceusergrants, workflowpolicies]
  variables:
    # Whoever may write a status could erase the inventory anyway. That lets the operator of every shard through.
    - name: exempt
      expression: |-
        request.namespace in {{ .Values.admissionPolicy.namespaces | default list | toJson }}
        || has(request.userInfo.groups)
          && request.userInfo.groups.exists(group, group in {{ .Values.admissionPolicy.groups | default list | toJson }})
        || authorizer.group('flowgrant.dev').resource(request.resource.resource).subresource('status')
          .namespace(request.namespace).name(request.name).check('patch').allowed()
  validations:
    - expression: >-
        object.?spec.?deletionPolicy.orValue('') != 'Retain'
        || oldObject != null && oldObject.?spec.?deletionPolicy.orValue('') == 'Retain'
        || variables.exempt
      message: "deletionPolicy: Retain leaves grants that nothing will revoke, so only the platform team may set it"
      reason: Forbidden
    # A resource that starts in Observe mode has granted nothing.
    - expression: >-
        object.?spec.?mode.orValue('') != 'Observe'
        || oldObject == null
        || oldObject.?spec.?mode.orValue('') == 'Observe'
        || variables.exempt
      message: "mode: Observe stops the revocation of what is granted, so only the platform team may switch to it"
      reason: Forbidden
    - expression: >-
        oldObject == null
        || !('flowgrant.dev/revoke' in oldObject.metadata.?finalizers.orValue([]))
        || 'flowgrant.dev/revoke' in object.metadata.?finalizers.orValue([])
        || variables.exempt
      message: "the finalizer flowgrant.dev/revoke stays until the grants are revoked; use apply or patch, which keep it"
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "flowgrant.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
