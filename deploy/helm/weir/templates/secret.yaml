{{- if or .Values.secrets .Values.redis.url }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "weir.name" . }}-settings
  labels: {{ include "weir.labels" . }}
stringData:
  {{- with .Values.redis.url }}
  WEIR_REDIS: {{ quote . }}
  {{- end }}
  {{- range $name, $value := .Values.secrets }}
  {{ include "weir.variable" $name }}: {{ include "weir.value" $value | quote }}
  {{- end }}
{{- end }}
