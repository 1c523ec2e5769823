# The operator and its Engines, owned by the platform team.
apiVersion: v1
kind: Namespace
metadata:
  # It is in secretNamespaces, so it must exist before the chart is installed.
  name: payments
---
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: flowgrant
  namespace: flux-system
spec:
  url: https://git.example.com/platform/flowgrant.git
  ref: {branch: main}
  interval: 1h
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: flowgrant
  namespace: flux-system
spec:
  releaseName: flowgrant
  targetNamespace: flowgrant-system
  interval: 1h
  chart:
    spec:
      chart: charts/flowgrant
      # Without this, a change to the chart waits until its version changes.
      reconcileStrategy: Revision
      sourceRef: {kind: GitRepository, name: flowgrant}
  install:
    createNamespace: true
  values:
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
