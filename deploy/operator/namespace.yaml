apiVersion: v1
kind: Namespace
metadata:
  name: flowgrant-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
