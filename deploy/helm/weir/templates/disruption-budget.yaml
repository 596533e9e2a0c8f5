# With one replica this still lets a node drain; see `on_unreachable` for what Envoy does meanwhile.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "weir.name" . }}
  labels: {{ include "weir.labels" . }}
spec:
  maxUnavailable: 1
  selector: { matchLabels: {{ include "weir.selector" . }} }
