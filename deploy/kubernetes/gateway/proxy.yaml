apiVersion: apps/v1
kind: Deployment
metadata:
  name: masv-proxy
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: masv-proxy }
  template:
    metadata:
      labels: { app.kubernetes.io/name: masv-proxy }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: masv-proxy }
      containers:
        - name: masv-proxy
          image: masv-proxy
          env:
            - { name: MASV_PROXY_CONFIG, value: /etc/masv-proxy/gateway.toml }
          ports:
            - { name: https, containerPort: 8443 }
            - { name: masv-admin, containerPort: 9787 }
          readinessProbe:
            httpGet: { path: /_proxy/readyz, port: masv-admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /_proxy/healthz, port: masv-admin }
          resources:
            # Transfers use files.memory, which is 128 MiB, and about 50 MiB beside it.
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/masv-proxy, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/masv, readOnly: true }
            # For the temporary files of large uploads. The state is in Redis.
            - { name: scratch, mountPath: /var/lib/masv-proxy }
      volumes:
        - name: scratch
          emptyDir: {}
        - name: settings
          configMap: { name: masv-proxy }
        - name: secrets
          secret: { secretName: masv-proxy }
---
apiVersion: v1
kind: Service
metadata:
  name: masv-proxy
spec:
  selector: { app.kubernetes.io/name: masv-proxy }
  ports:
    - { name: https, port: 8443, targetPort: https }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: masv-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: masv-proxy }
