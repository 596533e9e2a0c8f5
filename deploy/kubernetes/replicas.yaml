# Three replicas on your Redis. First:
#   kubectl create secret generic weir --from-literal=WEIR_REDIS=redis://HOST:6379 \
#     --from-literal=WEIR_SIGNING_KEY="$(openssl rand -hex 32)"
apiVersion: apps/v1
kind: Deployment
metadata: { name: weir }
spec:
  replicas: 3
  strategy: { rollingUpdate: { maxUnavailable: 0 } }
  selector: { matchLabels: { app: weir } }
  template:
    metadata:
      labels: { app: weir }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app: weir } }
      containers:
        - name: weir
          image: weir:0.1.0 # built from deploy/Dockerfile
          args: [serve, --policy, /etc/weir/policies, --threads, "2", --max-keys, "1000000", --max-marks, "3000000", --drain-delay, 15s]
          envFrom:
            - secretRef: { name: weir }
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
          startupProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 1, failureThreshold: 120 }
          readinessProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 10, failureThreshold: 6 }
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: policies, mountPath: /etc/weir/policies, readOnly: true }
      volumes:
        - { name: policies, configMap: { name: weir-policies } }
