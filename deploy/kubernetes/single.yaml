# Written by scripts/generate from deploy/helm/weir.
# One replica with its state on a volume. The optional Secret weir can hold WEIR_ADMIN_TOKEN.
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: weir
  labels: { app: weir, app.kubernetes.io/name: weir }
spec:
  replicas: 1
  selector: { matchLabels: { app: weir } }
  serviceName: weir
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 4Gi } }
  template:
    metadata:
      labels: { app: weir, app.kubernetes.io/name: weir }
      annotations:
        # Restarts the pods when the chart's Secret changes.
        checksum/secret: 6ab8b5a6588f029efd60a0460e4f5bb46edda75662eb6a51e2802eb2fc076718
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # For the drain, the open streams and the last writes to the store.
      terminationGracePeriodSeconds: 660
      securityContext: { runAsNonRoot: true, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: weir
          image: "weir:0.2.0"
          args: [serve, --policy, /etc/weir/policies, --data-dir, /var/lib/weir]
          env:
            - { name: WEIR_DRAIN_DELAY, value: "0s" }
            - { name: WEIR_MAX_KEYS, value: "2000000" }
            - { name: WEIR_MAX_MARKS, value: "5000000" }
            - { name: WEIR_THREADS, value: "2" }
          envFrom:
            - secretRef: { name: "weir", optional: true }
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
          livenessProbe: {"failureThreshold":6,"httpGet":{"path":"/healthcheck","port":"http"},"periodSeconds":10}
          readinessProbe: {"httpGet":{"path":"/healthcheck","port":"http"},"periodSeconds":2}
          startupProbe: {"failureThreshold":120,"httpGet":{"path":"/healthcheck","port":"http"},"periodSeconds":1}
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: "1"
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: policies, mountPath: /etc/weir/policies, readOnly: true }
            - { name: data, mountPath: /var/lib/weir }
      volumes:
        - { name: policies, configMap: { name: "weir-policies" } }
