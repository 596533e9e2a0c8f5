# Written by scripts/generate from deploy/helm/weir.
# Three replicas on your Redis. First: kubectl create secret generic weir --from-literal=WEIR_REDIS=URL
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: weir
  labels: { app: weir, app.kubernetes.io/name: weir }
spec:
  replicas: 3
  selector: { matchLabels: { app: weir } }
  strategy: { rollingUpdate: { maxUnavailable: 0 } }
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
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app: weir } }
      containers:
        - name: weir
          image: "weir:0.2.0"
          args: [serve, --policy, /etc/weir/policies]
          env:
            - { name: WEIR_DRAIN_DELAY, value: "15s" }
            - { name: WEIR_MAX_KEYS, value: "2000000" }
            - { name: WEIR_MAX_MARKS, value: "5000000" }
            - { name: WEIR_THREADS, value: "2" }
            # Named, so that no pod starts without it and counts alone.
            - { name: WEIR_REDIS, valueFrom: { secretKeyRef: { name: "weir", key: WEIR_REDIS } } }
          envFrom:
            - secretRef: { name: "weir", optional: false }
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
      volumes:
        - { name: policies, configMap: { name: "weir-policies" } }
