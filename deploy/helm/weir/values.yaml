image:
  # Build deploy/Dockerfile, and push it where the cluster can pull it.
  repository: weir
  # The chart's appVersion if empty.
  tag: ""
  pullSecrets: []

# File names and their text, as in `--set-file 'policies.my-api\.yaml=my-api.yaml'`. A change needs no restart.
# With none, the chart brings a small example.
policies: {}
# Or a ConfigMap of your own.
existingPolicies: ""

# More than one needs Redis.
replicas: 1
redis:
  # Keep the state in Redis rather than on a volume. A `url` implies it.
  enabled: false
  # Or leave it empty, and put WEIR_REDIS in `existingSecret`.
  url: ""
volume:
  size: 4Gi
  storageClass: ""

# Settings that go in a Secret, such as admin_token, signing_key and webhook_secret.
secrets: {}
# A Secret of your own, with keys such as WEIR_ADMIN_TOKEN. If empty, one with the Service's name is read if it exists.
existingSecret: ""

# Any other setting of `weir serve`. The two caps fit the memory below.
settings:
  threads: 2
  max_keys: 2000000
  max_marks: 5000000
# Further variables, such as OTEL_EXPORTER_OTLP_ENDPOINT, as in a container's `env`.
env: []

# A stopping pod waits up to ten minutes for open streams. Keep this a minute above `stream_drain_timeout`.
terminationGracePeriodSeconds: 660

resources:
  requests: { cpu: "1", memory: 1Gi }
  limits: { memory: 1Gi }

# Each is merged into a probe of /healthcheck.
probes:
  startup: { periodSeconds: 1, failureThreshold: 120 }
  readiness: { periodSeconds: 2 }
  liveness: { periodSeconds: 10, failureThreshold: 6 }

# Whoever reaches Weir can charge and read any subject, so only these may.
networkPolicy:
  enabled: true
  # Label Envoy, Prometheus and back ends. One in another namespace also needs a namespaceSelector.
  from:
    - podSelector: { matchLabels: { weir-client: "true" } }

# For the Prometheus Operator.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s

podAnnotations: {}
nodeSelector: {}
tolerations: []
