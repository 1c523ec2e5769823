# Owned by the platform team. The Secret is in the operator's namespace. With workload identity, leave clientSecret out:
#   kubectl -n flowgrant-system create secret generic dataverse --from-literal=clientId=... --from-literal=clientSecret=...
apiVersion: flowgrant.dev/v1alpha1
kind: Engine
metadata:
  name: dataverse
spec:
  dataverse:
    url: https://org.dataverse.example # such as https://contoso.crm.dynamics.com
    tenantId: 11111111-2222-4333-8444-555555555555
  credentialsRef:
    name: dataverse
  tenants:
    - namespaces: [finance]
