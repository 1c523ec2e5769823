# An application user, named by the application (client) ID of its app registration.
apiVersion: flowgrant.dev/v1alpha1
kind: ServiceUserGrant
metadata:
  name: invoice-bot
  namespace: finance
spec:
  engineRef: {name: dataverse}
  serviceUser: {name: 6f1c2a9e-3b7d-4c58-9e21-0a4d8b7c5e13, create: true}
  consent:
    permissions: [prvReadWorkflow, "prv*flowsession", "prv*binary", "prv*flowmachine*"]
