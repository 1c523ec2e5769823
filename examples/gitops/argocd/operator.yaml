# The operator and its Engines, owned by the platform team. Add deploy/argocd/argocd-cm.yaml to Argo CD first, or it will
# not know when our resources are healthy.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: flowgrant
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/flowgrant.git
    targetRevision: main
    path: charts/flowgrant
    helm:
      valuesObject:
        image:
          repository: registry.example.com/flowgrant
        secretNamespaces: [payments]
        engines:
          keep:
            spec:
              keep: {url: "http://keep-backend.keep.svc:8080"}
              credentialsRef: {name: keep}
              tenants:
                - namespaces: [payments]
                  limits: {builtinRoles: [noc], workflows: ["Payments *"], actors: ["payments-*"]}
  destination:
    server: https://kubernetes.default.svc
    namespace: flowgrant-system
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
---
apiVersion: v1
kind: Namespace
metadata:
  # It is in secretNamespaces, so it must exist before the chart is installed.
  name: payments
