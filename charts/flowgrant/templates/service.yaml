apiVersion: v1
kind: Service
metadata:
  {{- include "flowgrant.metadata" . | nindent 2 }}
spec:
  # Each replica is scraped by itself, and most of all when it is not ready.
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "flowgrant.selectorLabels" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.listen.port | int }}, targetPort: http, protocol: TCP}
