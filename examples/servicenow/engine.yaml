# Owned by the platform team. The Secret is in the operator's namespace:
#   kubectl -n flowgrant-system create secret generic servicenow --from-literal=clientId=... --from-literal=clientSecret=...
apiVersion: flowgrant.dev/v1alpha1
kind: Engine
metadata:
  name: servicenow
spec:
  serviceNow:
    url: https://example.service-now.com
  credentialsRef:
    name: servicenow
  tenants:
    # No limits, since no limit can describe what a content filter opens.
    - namespaces: [payments]
