# Owned by the platform team. The Secret is in the operator's namespace:
#   kubectl -n flowgrant-system create secret generic keep --from-literal=apiKey=...
apiVersion: flowgrant.dev/v1alpha1
kind: Engine
metadata:
  name: keep
spec:
  keep:
    url: http://keep-backend.keep.svc:8080
  credentialsRef:
    name: keep
  interval: 5m
  tenants:
    - namespaces: [platform]
    - namespaces: [payments]
      limits:
        builtinRoles: [noc]
        workflows: ["Payments *"]
        actors: ["payments-*"]
