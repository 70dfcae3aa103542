# A replicated gateway at http://masv-proxy:8787, for pods labelled masv-proxy/client=true.
# Put your own image name in, and your pod network in gateway.toml.
#
#   mkdir -m 700 secrets
#   openssl rand -hex 32 > secrets/store_key
#   openssl rand -hex 32 > secrets/redis_password
#   Save the API key as secrets/masv_api_key.
#   kubectl create secret generic masv-proxy \
#     --from-file=secrets/masv_api_key --from-file=secrets/store_key --from-file=secrets/redis_password
#   kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [proxy.yaml, redis.yaml, network-policy.yaml]
images:
  - { name: masv-proxy, newName: masv-proxy, newTag: 0.2.0 }
configMapGenerator:
  - name: masv-proxy
    files: [gateway.toml]
    # Under a fixed name, a change is reloaded and replaces no pod.
    options: { disableNameSuffixHash: true }
