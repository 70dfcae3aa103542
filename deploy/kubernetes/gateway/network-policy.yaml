apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: masv-proxy
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: masv-proxy }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { masv-proxy/client: "true" }
      ports: [{ port: 8443 }]
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 9787 }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: masv-proxy-redis
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: masv-proxy-redis }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: masv-proxy }
      ports: [{ port: 6379 }]
