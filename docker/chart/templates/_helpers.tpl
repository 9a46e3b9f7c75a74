{{/* The router's name, and the start of every other. */}}
{{- define "bscontrol.name" -}}
{{ .Release.Name }}{{ if not (contains "bscontrol" .Release.Name) }}-bscontrol{{ end }}
{{- end }}

{{/* No version among them, or a new chart would restart every shard. */}}
{{- define "bscontrol.labels" -}}
app.kubernetes.io/name: bscontrol
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Every shard, as JSON. */}}
{{- define "bscontrol.shards" -}}
{{- $simulated := dict "main" (dict "cells" (dict "default" (dict "driver" "sim"))) }}
{{- .Values.shards | default $simulated | toJson }}
{{- end }}

{{/* A value in TOML. Helm's toToml would write every whole number as a float. */}}
{{- define "bscontrol.toml" -}}
{{- $parts := list }}
{{- if kindIs "map" . }}
  {{- range $key, $value := . }}
    {{- $parts = append $parts (printf "%s = %s" $key (include "bscontrol.toml" $value)) }}
  {{- end }}
  {{- printf "{%s}" (join ", " $parts) }}
{{- else if kindIs "slice" . }}
  {{- range . }}{{ $parts = append $parts (include "bscontrol.toml" .) }}{{ end }}
  {{- printf "[%s]" (join ", " $parts) }}
{{- else }}
  {{- toJson . }}
{{- end }}
{{- end }}

{{/* A shard's configuration file. Boards are fenced unless a cell says otherwise. */}}
{{- define "bscontrol.config" -}}
{{- range $key, $value := .settings }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- range $name, $cell := .cells }}
[cells.{{ toJson $name }}]
{{- if and (eq $cell.driver "zmq") (not (hasKey $cell "fence")) }}
fence = true
{{- end }}
{{- range $key, $value := $cell }}
{{ $key }} = {{ include "bscontrol.toml" $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* What the pods share. Takes the root and the pod's own values. */}}
{{- define "bscontrol.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false # their variables could begin with BSCONTROL_, as settings do
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
imagePullSecrets: {{ toJson .root.Values.imagePullSecrets }}
nodeSelector: {{ toJson .own.nodeSelector }}
tolerations: {{ toJson .own.tolerations }}
affinity: {{ toJson .own.affinity }}
{{- end }}

{{- define "bscontrol.container" -}}
imagePullPolicy: {{ .root.Values.imagePullPolicy }}
resources: {{ toJson .own.resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}
