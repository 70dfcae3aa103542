apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  # One pod at a time has the proxy's state. For several replicas, give the proxy a Redis as the gateway does.
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: app }
  template:
    metadata:
      labels: { app.kubernetes.io/name: app }
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
        # For app-with-host-alias: the proxy listens on port 443 without root.
        sysctls:
          - { name: net.ipv4.ip_unprivileged_port_start, value: "443" }
      # It holds for the whole pod. The proxy looks up MASV in DNS, and so does not find itself.
      hostAliases:
        - { ip: 127.0.0.1, hostnames: [api.massive.app] }
      initContainers:
        - name: masv-proxy
          image: masv-proxy
          restartPolicy: Always
          # Calls stay on loopback. The kubelet and Prometheus reach only the admin listener.
          args: ["--admin-listen", "[::]:9787"]
          env:
            - { name: MASV_API_KEY_FILE, value: /run/secrets/masv/masv_api_key }
            # MASV takes no API key for managing API keys or the user's profile. For those routes, add a login:
            # - { name: MASV_EMAIL_FILE, value: /run/secrets/masv/masv_email }
            # - { name: MASV_PASSWORD_FILE, value: /run/secrets/masv/masv_password }
            # They are account administration, so the app needs the role admin too:
            # - { name: MASV_PROXY_CLIENTS, value: '[{name = "local", from = ["127.0.0.1", "::1"], role = "admin"}]' }
            - { name: MASV_PROXY_LISTEN, value: "127.0.0.1:8787,tls:127.0.0.1:443" }
            - { name: MASV_PROXY_INTERCEPT, value: "true" }
            - { name: MASV_PROXY_INTERCEPT__EXPORT_DIR, value: /run/masv-trust }
          ports:
            - { name: masv-admin, containerPort: 9787 }
          # The app starts once the credential has worked. With healthz here, it would not wait for MASV.
          startupProbe:
            httpGet: { path: /_proxy/readyz, port: masv-admin }
            periodSeconds: 1
            failureThreshold: 600
          livenessProbe:
            httpGet: { path: /_proxy/healthz, port: masv-admin }
          resources:
            # If the app uses /files/, request 192Mi: files.memory is 128 MiB.
            requests: { cpu: 20m, memory: 32Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: masv-secrets, mountPath: /run/secrets/masv, readOnly: true }
            - { name: masv-state, mountPath: /var/lib/masv-proxy }
            - { name: masv-trust, mountPath: /run/masv-trust }
      # Three ways to reach the proxy. Keep the one that fits your app.
      # The proxy drains only after the app has stopped, so the app must not ignore SIGTERM, as a shell does as PID 1.
      containers:
        # An app that has a setting for MASV's URL.
        - name: app
          image: curlimages/curl:8.11.1
          command: ["sh", "-c", 'trap "exit 0" TERM; while curl -sS "$MASV_BASE_URL/v1/teams"; do sleep 600 & wait; done']
          env:
            - { name: MASV_BASE_URL, value: "http://127.0.0.1:8787" }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
        # An unchanged app that honours HTTPS_PROXY. docs/legacy-apps.md has the variables of other runtimes.
        - name: app-with-proxy-variables
          image: curlimages/curl:8.11.1
          command: ["sh", "-c", 'trap "exit 0" TERM; while curl -sS -H "X-API-KEY: dummy" https://api.massive.app/v1/teams; do sleep 600 & wait; done']
          env:
            - { name: HTTPS_PROXY, value: "http://127.0.0.1:8787" }
            - { name: CURL_CA_BUNDLE, value: /run/masv-trust/bundle.pem }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: masv-trust, mountPath: /run/masv-trust, readOnly: true }
        # An unchanged app that ignores proxies.
        - name: app-with-host-alias
          image: curlimages/curl:8.11.1
          command: ["sh", "-c", 'trap "exit 0" TERM; while curl -sS -H "X-API-KEY: dummy" https://api.massive.app/v1/teams; do sleep 600 & wait; done']
          env:
            - { name: CURL_CA_BUNDLE, value: /run/masv-trust/bundle.pem }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: masv-trust, mountPath: /run/masv-trust, readOnly: true }
      volumes:
        - name: masv-secrets
          secret: { secretName: masv-proxy }
        # It holds what MASV gives only once. Without it, a new pod cannot finish an upload to another account's portal.
        - name: masv-state
          persistentVolumeClaim: { claimName: masv-state }
        - name: masv-trust
          emptyDir: {}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: masv-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 1Gi }
