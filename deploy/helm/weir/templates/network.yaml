# Headless, so that Envoy's STRICT_DNS cluster sees each replica and spreads its calls.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "weir.name" . }}
  labels: {{ include "weir.labels" . }}
spec:
  clusterIP: None
  # A stopping pod may be the only one, and decides until its streams end. Envoy checks health itself.
  publishNotReadyAddresses: true
  selector: {{ include "weir.selector" . }}
  ports:
    - { name: grpc, port: 8081 }
    - { name: http, port: 8080 }
{{- if .Values.networkPolicy.enabled }}
---
# Whoever reaches these ports can charge and read any subject.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "weir.name" . }}
  labels: {{ include "weir.labels" . }}
spec:
  podSelector: { matchLabels: {{ include "weir.selector" . }} }
  ingress:
    - from:
        {{- toYaml .Values.networkPolicy.from | nindent 8 }}
{{- end }}
