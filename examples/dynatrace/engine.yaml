# Owned by the platform team. docs/engines/dynatrace.md shows how to make the OAuth client. Its Secret is in the operator's namespace:
#   kubectl -n flowgrant-system create secret generic dynatrace --from-literal=clientId=... --from-literal=clientSecret=...
apiVersion: flowgrant.dev/v1alpha1
kind: Engine
metadata:
  name: dynatrace
spec:
  dynatrace:
    environmentId: abc12345
    accountUuid: 11111111-2222-4333-8444-555555555555
  credentialsRef:
    name: dynatrace
  tenants:
    - namespaces: [payments]
