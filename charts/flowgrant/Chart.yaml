apiVersion: v2
name: flowgrant
description: A Kubernetes operator that puts workflow access in Git
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [operator, gitops, authorization, workflow]
