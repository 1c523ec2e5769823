# The operator without its CRDs, so that deleting this can never revoke anything. Apply crds/ first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - operator.yaml
