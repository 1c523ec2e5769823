{{- /* Templates, since Helm never upgrades a crds folder. Kept, since deleting a CRD would revoke every grant. */}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $_ := set $crd.metadata "labels" (include "flowgrant.labels" $ | fromYaml) }}
{{- $_ := set $crd.metadata "annotations" (include "flowgrant.keep" $ | fromYaml) }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
