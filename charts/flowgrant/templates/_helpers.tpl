{{- define "flowgrant.fullname" -}}
{{- $name := contains "flowgrant" .Release.Name | ternary .Release.Name (printf "%s-flowgrant" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{- define "flowgrant.selectorLabels" -}}
app.kubernetes.io/name: flowgrant
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "flowgrant.labels" -}}
{{ include "flowgrant.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- with omit .Values.commonLabels "app.kubernetes.io/name" "app.kubernetes.io/instance" "app.kubernetes.io/version" "app.kubernetes.io/managed-by" }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* The metadata of an object in the release's namespace. */}}
{{- define "flowgrant.metadata" -}}
name: {{ include "flowgrant.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "flowgrant.labels" . | nindent 2 }}
{{- end -}}

{{/* The same, from a list of the root context and some labels of the object's own, which win. */}}
{{- define "flowgrant.metadataWithLabels" -}}
{{- $metadata := include "flowgrant.metadata" (first .) | fromYaml -}}
{{- $_ := mergeOverwrite $metadata.labels (last . | default dict) -}}
{{- toYaml $metadata -}}
{{- end -}}

{{- define "flowgrant.serviceAccountName" -}}
{{- if .Values.serviceAccount.create -}}
{{- .Values.serviceAccount.name | default (include "flowgrant.fullname" .) -}}
{{- else -}}
{{- required "set serviceAccount.name, or serviceAccount.create" .Values.serviceAccount.name -}}
{{- end -}}
{{- end -}}

{{- define "flowgrant.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "flowgrant.serviceAccountName" . | quote }}
    namespace: {{ .Release.Namespace | quote }}
{{- end -}}

{{- define "flowgrant.image" -}}
{{- $repository := required "set image.repository to where you pushed the image: see docs/guides/install.md" .Values.image.repository -}}
{{- if .Values.image.digest -}}
{{ $repository }}@{{ .Values.image.digest }}
{{- else -}}
{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}
{{- end -}}

{{/* Annotations that stop Helm, Argo CD and Flux from deleting an object. */}}
{{- define "flowgrant.keep" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Prune=false,Delete=false
kustomize.toolkit.fluxcd.io/prune: disabled
{{- end -}}
