{{- /*
Helm refuses a release that holds both a new CRD and an object of its kind. So until the cluster knows the kind, Engines
are created by a hook, marked as this release's, and the next upgrade takes them in. `lookup` finds nothing under
`helm template`, so Argo CD and other tools that order CRDs by themselves always get plain objects.
*/}}
{{- $kindIsNew := and .Values.engines .Values.crds.install (not (.Capabilities.APIVersions.Has "flowgrant.dev/v1alpha1/Engine")) }}
{{- $byHook := and $kindIsNew (lookup "v1" "Namespace" "" "kube-system") }}
{{- range $name, $engine := .Values.engines }}
---
apiVersion: flowgrant.dev/v1alpha1
kind: Engine
metadata:
  name: {{ $name | quote }}
  labels:
    {{- merge (include "flowgrant.labels" $ | fromYaml) ($engine.labels | default dict) | toYaml | nindent 4 }}
  annotations:
    {{- merge (include "flowgrant.keep" $ | fromYaml) ($engine.annotations | default dict) | toYaml | nindent 4 }}
    {{- if $byHook }}
    helm.sh/hook: post-install,post-upgrade
    meta.helm.sh/release-name: {{ $.Release.Name | quote }}
    meta.helm.sh/release-namespace: {{ $.Release.Namespace | quote }}
    {{- end }}
spec:
  {{- toYaml $engine.spec | nindent 2 }}
{{- end }}
