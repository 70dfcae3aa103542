apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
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
      initContainers:
        - name: masv-proxy
          image: masv-proxy
          restartPolicy: Always
          # Calls stay on loopback. The kubelet and Prometheus reach only the admin listener.
          args: ["--admin-listen", "0.0.0.0:9787"]
          env:
            - { name: MASV_API_KEY_FILE, value: /run/secrets/masv/masv_api_key }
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
            requests: { cpu: 20m, memory: 32Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: masv-secrets, mountPath: /run/secrets/masv, readOnly: true }
            - { name: masv-state, mountPath: /var/lib/masv-proxy }
      containers:
        - name: app
          image: curlimages/curl:8.11.1
          command: ["sh", "-c", 'while curl -sS "$MASV_BASE_URL/v1/teams"; do sleep 600; done']
          env:
            - { name: MASV_BASE_URL, value: "http://127.0.0.1:8787" }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: masv-secrets
          secret: { secretName: masv-proxy }
        - name: masv-state
          emptyDir: {}
