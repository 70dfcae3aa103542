# An app with the proxy as a native sidecar. Put your own app and image names in.
#
#   mkdir -m 700 secrets
#   Save the API key as secrets/masv_api_key.
#   kubectl create secret generic masv-proxy --from-file=secrets/masv_api_key
#   kubectl apply -k .
#
# For a password login, also put the files masv_email and masv_password in that secret, and see app.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [app.yaml]
images:
  - { name: masv-proxy, newName: masv-proxy, newTag: 0.2.0 }
