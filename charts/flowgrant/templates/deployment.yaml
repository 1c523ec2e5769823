apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "flowgrant.metadata" . | nindent 2 }}
  {{- with .Values.deploymentAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  replicas: {{ .Values.replicas | int }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "flowgrant.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "flowgrant.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "flowgrant.serviceAccountName" . | quote }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds | int }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: flowgrant
          image: {{ include "flowgrant.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - run
            - --namespace={{ .Release.Namespace }}
            - --lease={{ include "flowgrant.fullname" . }}
            - --lease-seconds={{ .Values.leaseSeconds | int }}
            - --listen={{ .Values.listen.address }}:{{ .Values.listen.port | int }}
            - --log-level={{ .Values.log.level }}
            - --log-format={{ .Values.log.format }}
            {{- with .Values.engineSelector }}
            - {{ printf "--engine-selector=%s" . | quote }}
            {{- end }}
          ports:
            - {name: http, containerPort: {{ .Values.listen.port | int }}, protocol: TCP}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          {{- range $field, $value := dict "env" .Values.extraEnv "volumeMounts" .Values.extraVolumeMounts }}
          {{- if $value }}
          {{- dict $field $value | toYaml | nindent 10 }}
          {{- end }}
          {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "flowgrant.selectorLabels" . | nindent 14 }}
        {{- end }}
      {{- $optional := pick .Values "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- range $field, $value := merge $optional (dict "imagePullSecrets" .Values.image.pullSecrets "volumes" .Values.extraVolumes) }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
