# Written by scripts/generate from deploy/helm/weir.
# Apply this with one of single.yaml and replicas.yaml.
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: weir-policies
  labels: { app: weir, app.kubernetes.io/name: weir }
data:
  policy.yaml: |
    domain: my-api
    attributes:
      api_key: { secret: true, from: header x-api-key }
    limits:
      requests: { kind: sliding_window, by: api_key, limit: 100, per: minute }
---
# Whoever reaches these ports can charge and read any subject.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: weir
  labels: { app: weir, app.kubernetes.io/name: weir }
spec:
  podSelector: { matchLabels: { app: weir } }
  ingress:
    - from:
        - podSelector:
            matchLabels:
              weir-client: "true"
---
# Headless, so that Envoy's STRICT_DNS cluster sees each replica and spreads its calls.
apiVersion: v1
kind: Service
metadata:
  name: weir
  labels: { app: weir, app.kubernetes.io/name: weir }
spec:
  clusterIP: None
  # A stopping pod may be the only one, and decides until its streams end. Envoy checks health itself.
  publishNotReadyAddresses: true
  selector: { app: weir }
  ports:
    - { name: grpc, port: 8081 }
    - { name: http, port: 8080 }
---
# With one replica this still lets a node drain; see `on_unreachable` for what Envoy does meanwhile.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weir
  labels: { app: weir, app.kubernetes.io/name: weir }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: weir } }
