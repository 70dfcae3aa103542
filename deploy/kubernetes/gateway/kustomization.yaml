# A replicated gateway at https://masv-proxy:8443, for pods that have a client certificate and the label
# masv-proxy/client=true. Put your own image name in, and your clients in gateway.toml.
#
#   mkdir -m 700 secrets
#   openssl rand -hex 32 > secrets/store_key
#   openssl rand -hex 32 > secrets/redis_password
#   Save the API key as secrets/masv_api_key.
#   Make the certificates as step 1 of docs/gateway.md shows, with masv-proxy in place of masv.lan. Copy ca.pem,
#   server.pem and server.key into secrets, and give each app its own certificate and ca.pem.
#   kubectl create secret generic masv-proxy \
#     --from-file=secrets/masv_api_key --from-file=secrets/store_key --from-file=secrets/redis_password \
#     --from-file=secrets/ca.pem --from-file=secrets/server.pem --from-file=secrets/server.key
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
