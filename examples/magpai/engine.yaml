# Owned by the platform team. The Secret is in the operator's namespace:
#   kubectl -n flowgrant-system create secret generic magpai --from-literal=apiKey=...
apiVersion: flowgrant.dev/v1alpha1
kind: Engine
metadata:
  name: magpai
spec:
  magpai:
    team: acme
  credentialsRef:
    name: magpai
  tenants:
    - namespaces: [payments]
