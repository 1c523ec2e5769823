# An API key with an identity of its own. It gets its role from the Role that names it.
apiVersion: flowgrant.dev/v1alpha1
kind: ServiceUserGrant
metadata:
  name: payments-bot
  namespace: payments
spec:
  engineRef: {name: keep}
  serviceUser: {name: payments-bot, create: true}
  credentialsSecretName: payments-bot
