apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: masv-proxy-redis
spec:
  serviceName: masv-proxy-redis
  selector:
    matchLabels: { app.kubernetes.io/name: masv-proxy-redis }
  template:
    metadata:
      labels: { app.kubernetes.io/name: masv-proxy-redis }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: redis:7.4-alpine
          command:
            - sh
            - -c
            - exec redis-server --appendonly yes --requirepass "$(cat /run/secrets/masv/redis_password)"
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
          resources:
            requests: { cpu: 20m, memory: 32Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: password, mountPath: /run/secrets/masv, readOnly: true }
      volumes:
        - name: password
          secret:
            secretName: masv-proxy
            items: [{ key: redis_password, path: redis_password }]
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: masv-proxy-redis
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: masv-proxy-redis }
  ports:
    - { name: redis, port: 6379 }
