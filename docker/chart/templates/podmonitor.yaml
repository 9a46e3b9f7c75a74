{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "bscontrol.name" . }}
  labels: {{ merge (include "bscontrol.labels" . | fromYaml) .Values.podMonitor.labels | toJson }}
spec:
  selector:
    matchLabels:
      {{- include "bscontrol.labels" . | nindent 6 }}
      app.kubernetes.io/component: shard
  podTargetLabels: [shard]
  podMetricsEndpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.podMonitor.interval }}
      authorization:
        credentials: {name: {{ quote .Values.tokenSecret }}, key: read-token}
{{- end }}
