# One team's access. Flux applies it as an account that can only edit flowgrant's resources in this namespace.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: access
  namespace: payments
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: access
  namespace: payments
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: flowgrant-editor}
subjects:
  - {kind: ServiceAccount, name: access, namespace: payments}
---
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: access
  namespace: payments
spec:
  url: https://git.example.com/payments/access.git
  ref: {branch: main}
  interval: 1m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: access
  namespace: payments
spec:
  sourceRef: {kind: GitRepository, name: access}
  path: ./
  serviceAccountName: access
  targetNamespace: payments
  interval: 10m
  retryInterval: 1m
  # Pruning is how a file deleted from Git becomes a revocation.
  prune: true
  # Ready only once the engine shows what this commit declares.
  wait: true
  timeout: 5m
