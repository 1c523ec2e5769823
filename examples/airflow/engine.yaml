# Owned by the platform team. The Secret is in the operator's namespace:
#   kubectl -n flowgrant-system create secret generic airflow --from-literal=username=flowgrant --from-literal=password=...
apiVersion: flowgrant.dev/v1alpha1
kind: Engine
metadata:
  name: airflow
spec:
  airflow:
    url: http://airflow-api-server.airflow.svc:8080
    permissionCache: 30s # Airflow's [fab] cache_ttl
  credentialsRef:
    name: airflow
  interval: 5m
  tenants:
    - namespaces: [platform]
    - namespaces: [payments]
      limits:
        # None of these opens a DAG. They apply to the DAGs that a policy lets someone reach.
        permissions:
          - Website.can_read
          - DAG Runs.can_read
          - Task Instances.can_read
          - Task Logs.can_read
          - HITL Detail.can_read
        workflows: ["payments_*"]
        actors: ["payments-*"]
