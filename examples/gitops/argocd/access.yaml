# One team's access. The project keeps it to its own namespace and to the three namespaced kinds, so that the team's
# repository cannot change an Engine's limits.
apiVersion: argoproj.io/v1alpha1
kind: AppProject
metadata:
  name: payments-access
  namespace: argocd
spec:
  sourceRepos: [https://git.example.com/payments/access.git]
  destinations:
    - {server: https://kubernetes.default.svc, namespace: payments}
  namespaceResourceWhitelist:
    - {group: flowgrant.dev, kind: Role}
    - {group: flowgrant.dev, kind: ServiceUserGrant}
    - {group: flowgrant.dev, kind: WorkflowPolicy}
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: payments-access
  namespace: argocd
spec:
  project: payments-access
  source:
    repoURL: https://git.example.com/payments/access.git
    targetRevision: main
    path: .
  destination:
    server: https://kubernetes.default.svc
    namespace: payments
  syncPolicy:
    # Pruning is how a file deleted from Git becomes a revocation.
    automated: {prune: true, selfHeal: true}
    syncOptions: [ServerSideApply=true]
