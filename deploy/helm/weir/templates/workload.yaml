{{- $name := include "weir.name" . }}
{{- $onRedis := or .Values.redis.enabled .Values.redis.url }}
{{- if and (gt (int .Values.replicas) 1) (not $onRedis) }}
  {{- fail "several replicas would each grant the whole limit; set redis.url, or redis.enabled with existingSecret" }}
{{- end }}
{{- if and $onRedis (not (or .Values.redis.url .Values.existingSecret)) }}
  {{- fail "redis.enabled needs redis.url, or an existingSecret that has WEIR_REDIS" }}
{{- end -}}
apiVersion: apps/v1
kind: {{ if $onRedis }}Deployment{{ else }}StatefulSet{{ end }}
metadata:
  name: {{ $name }}
  labels: {{ include "weir.labels" . }}
spec:
  replicas: {{ .Values.replicas }}
  selector: { matchLabels: {{ include "weir.selector" . }} }
  {{- if $onRedis }}
  strategy: { rollingUpdate: { maxUnavailable: 0 } }
  {{- else }}
  serviceName: {{ $name }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: {{ .Values.volume.size }} } }
        {{- with .Values.volume.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- end }}
  template:
    metadata:
      labels: {{ include "weir.labels" . }}
      annotations:
        # Restarts the pods when the chart's Secret changes.
        checksum/secret: {{ list .Values.secrets .Values.redis.url | toJson | sha256sum }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # For the drain, the open streams and the last writes to the store.
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      securityContext: { runAsNonRoot: true, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      {{- range $key, $value := dict "imagePullSecrets" .Values.image.pullSecrets "nodeSelector" .Values.nodeSelector "tolerations" .Values.tolerations }}
      {{- if $value }}
      {{ $key }}: {{ toJson $value }}
      {{- end }}
      {{- end }}
      {{- if $onRedis }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: {{ include "weir.selector" . }} }
      {{- end }}
      containers:
        - name: weir
          image: {{ printf "%s:%v" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          args: [serve, --policy, /etc/weir/policies{{ if not $onRedis }}, --data-dir, /var/lib/weir{{ end }}]
          env:
            {{- range $key, $value := merge (deepCopy .Values.settings) (dict "drain_delay" (ternary "0s" "15s" (not $onRedis))) }}
            - { name: {{ include "weir.variable" $key }}, value: {{ include "weir.value" $value | quote }} }
            {{- end }}
            {{- if and $onRedis (not .Values.redis.url) }}
            # Named, so that no pod starts without it and counts alone.
            - { name: WEIR_REDIS, valueFrom: { secretKeyRef: { name: {{ quote .Values.existingSecret }}, key: WEIR_REDIS } } }
            {{- end }}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          envFrom:
            {{- if or .Values.secrets .Values.redis.url }}
            - secretRef: { name: {{ $name }}-settings }
            {{- end }}
            - secretRef: { name: {{ .Values.existingSecret | default $name | quote }}, optional: {{ not .Values.existingSecret }} }
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
          {{- range $kind, $probe := .Values.probes }}
          {{ $kind }}Probe: {{ merge (deepCopy $probe) (dict "httpGet" (dict "path" "/healthcheck" "port" "http")) | toJson }}
          {{- end }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: policies, mountPath: /etc/weir/policies, readOnly: true }
            {{- if not $onRedis }}
            - { name: data, mountPath: /var/lib/weir }
            {{- end }}
      volumes:
        - { name: policies, configMap: { name: {{ .Values.existingPolicies | default (printf "%s-policies" $name) | quote }} } }
