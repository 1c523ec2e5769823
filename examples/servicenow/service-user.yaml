# A web-service-only account. It gets its roles from the Roles that name it.
apiVersion: flowgrant.dev/v1alpha1
kind: ServiceUserGrant
metadata:
  name: payments-integration
  namespace: payments
spec:
  engineRef: {name: servicenow}
  serviceUser: {name: payments-integration, create: true}
