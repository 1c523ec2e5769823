image:
  # Required, unless the chart comes from a release. See docs/guides/install.md.
  repository: ""
  # Defaults to the chart's appVersion.
  tag: ""
  # Such as sha256:... It wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# One leads, and the others stand by.
replicas: 2
# How long a standby waits for a leader that has gone silent.
leaseSeconds: 15
# A label selector. This release serves only the Engines that match it; empty means all.
engineSelector: ""

# Engines by name, each with a spec and, if wanted, labels and annotations. Helm never deletes one.
#   keep:
#     spec:
#       keep: {url: https://keep.example.com}
#       credentialsRef: {name: keep}
#       tenants: [{namespaces: [platform]}]
engines: {}

# The namespaces in which the operator may write Secrets, for a ServiceUserGrant's credentialsSecretName.
# They must exist. In Kubernetes, the right to patch a Secret reveals it: see docs/guides/multi-tenancy.md.
secretNamespaces: []

crds:
  # They are upgraded with the release, and never deleted with it. Turn this off in all releases but one.
  install: true

rbac:
  # The operator's own roles and bindings.
  create: true
  # The ClusterRoles NAME-viewer and NAME-editor, for people and GitOps tools.
  userRoles: true
  # Add the viewer to Kubernetes' own view role.
  aggregateToView: false
  # Add the editor to edit and admin. Whoever can deploy in a tenant namespace can then grant workflow access.
  aggregateToEdit: false

# Stops editors from leaving grants behind with deletionPolicy: Retain, by switching to mode: Observe, or by removing
# the finalizer. It covers the whole cluster, so turn it on in one release only. See docs/guides/multi-tenancy.md.
admissionPolicy:
  enabled: false
  # All three stay allowed in these namespaces. Give exact names.
  namespaces: []
  # Members of these groups may do all three anywhere.
  groups: []

# Has the API server add the finalizer when a resource is created, which saves the operator one write for each. It
# needs Kubernetes 1.36 or later. It covers the whole cluster, so turn it on in one release only.
finalizerPolicy:
  enabled: false

serviceAccount:
  create: true
  # Defaults to the release's full name.
  name: ""
  annotations: {}

log:
  # error, warn, info or debug
  level: info
  # json or text. The audit log, on standard output, is always JSON.
  format: json

# Where probes and metrics are served. In an IPv6 cluster, the address is "[::]".
listen:
  address: 0.0.0.0
  port: 8080

monitoring:
  # Needs the Prometheus Operator.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  # A PrometheusRule. The alerts expect the job and namespace labels that the ServiceMonitor gives.
  alerts:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"

networkPolicy:
  enabled: false
  # The peers that may read the metrics. With none, nobody may.
  metricsFrom: []
  # Egress rules. With none, egress is open. Any list must allow DNS, the API server and every engine.
  egress: []

# Made only when there is more than one replica.
podDisruptionBudget:
  enabled: true

resources:
  requests:
    cpu: 50m
    memory: 128Mi
  limits:
    memory: 512Mi

# These two meet the restricted Pod Security profile. On OpenShift, set runAsUser and runAsGroup to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# Longer than the minute that a write to an engine may take, so that the one in hand can finish.
terminationGracePeriodSeconds: 90

# Replaces the name of the release's objects.
fullnameOverride: ""
# Labels for every object of the release, and for the pods.
commonLabels: {}
deploymentAnnotations: {}
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# With none, the replicas prefer different nodes.
topologySpreadConstraints: []
# Such as HTTPS_PROXY and NO_PROXY.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
