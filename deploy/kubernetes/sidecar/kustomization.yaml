# An app with the proxy as a native sidecar. Put your own app and image names in.
#
#   kubectl create secret generic masv-proxy --from-file=masv_api_key=key.txt
#   kubectl apply -k deploy/kubernetes/sidecar
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [app.yaml]
images:
  - { name: masv-proxy, newName: masv-proxy, newTag: 0.1.0 }
