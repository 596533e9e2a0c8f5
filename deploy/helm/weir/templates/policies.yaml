{{- if not .Values.existingPolicies }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "weir.name" . }}-policies
  labels: {{ include "weir.labels" . }}
data:
{{- if .Values.policies }}
  {{- toYaml .Values.policies | nindent 2 }}
{{- else }}
  policy.yaml: |
    domain: my-api
    attributes:
      api_key: { secret: true, from: header x-api-key }
    limits:
      requests: { kind: sliding_window, by: api_key, limit: 100, per: minute }
{{- end }}
{{- end }}
