{{- define "weir.name" -}}
{{ ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) | trunc 50 | trimSuffix "-" }}
{{- end }}

{{- define "weir.selector" -}}
{ app: {{ include "weir.name" . }} }
{{- end }}

{{- define "weir.labels" -}}
{ app: {{ include "weir.name" . }}, app.kubernetes.io/name: weir }
{{- end }}

{{- define "weir.variable" -}}
WEIR_{{ . | upper | replace "-" "_" }}
{{- end }}

{{/* A setting's value as text. Helm would write a large number as 2e+06. */}}
{{- define "weir.value" -}}
{{- if kindIs "slice" . }}{{ join "," . }}{{ else if kindIs "string" . }}{{ . }}{{ else }}{{ toJson . }}{{ end }}
{{- end }}
