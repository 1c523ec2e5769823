# An account for a system that triggers DAGs. Its username and password go into the Secret.
apiVersion: flowgrant.dev/v1alpha1
kind: ServiceUserGrant
metadata:
  name: payments-bot
  namespace: payments
spec:
  engineRef: {name: airflow}
  serviceUser: {name: payments-bot, create: true}
  credentialsSecretName: payments-bot
