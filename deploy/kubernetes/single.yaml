# One replica with its state on a volume. The optional Secret `weir` can hold WEIR_ADMIN_TOKEN.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: weir }
spec:
  serviceName: weir
  replicas: 1
  selector: { matchLabels: { app: weir } }
  template:
    metadata:
      labels: { app: weir }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: weir
          image: weir:0.1.0 # built from deploy/Dockerfile
          args: [serve, --policy, /etc/weir/policies, --threads, "2", --max-keys, "2000000", --max-marks, "5000000", --data-dir, /var/lib/weir]
          envFrom:
            - secretRef: { name: weir, optional: true }
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
          startupProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 1, failureThreshold: 120 }
          readinessProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 10, failureThreshold: 6 }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: policies, mountPath: /etc/weir/policies, readOnly: true }
            - { name: data, mountPath: /var/lib/weir }
      volumes:
        - { name: policies, configMap: { name: weir-policies } }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 4Gi } }
