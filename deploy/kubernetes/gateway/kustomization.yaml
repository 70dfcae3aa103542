# A replicated gateway at http://masv-proxy:8787, for pods labelled masv-proxy/client=true.
# Put your own image name in, and your pod network in gateway.toml.
#
#   openssl rand -hex 32 > store_key
#   openssl rand -hex 32 > redis_password
#   kubectl create secret generic masv-proxy --from-file=masv_api_key=key.txt --from-file=store_key --from-file=redis_password
#   kubectl apply -k deploy/kubernetes/gateway
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [proxy.yaml, redis.yaml, network-policy.yaml]
images:
  - { name: masv-proxy, newName: masv-proxy, newTag: 0.1.0 }
configMapGenerator:
  - name: masv-proxy
    files: [gateway.toml]
    # Under a fixed name, a change is reloaded and replaces no pod.
    options: { disableNameSuffixHash: true }
