{{/* What values.schema.json cannot say. Each would stop a shard, or leave a cell out of reach. */}}

{{/* Refuses a cell or a board that is given twice. Takes every shard. */}}
{{- define "bscontrol.checkSite" -}}
{{- $names := dict }}
{{- $boards := dict }}
{{- range $shard, $own := . }}
{{- range $name, $cell := $own.cells }}
  {{- $place := printf "shards.%s.cells.%s" $shard $name }}
  {{- with get $names (lower $name) }}
    {{- fail (printf "%s and %s have one name, in which the router ignores case: rename or remove one" . $place) }}
  {{- end }}
  {{- $_ := set $names (lower $name) $place }}
  {{- $board := get $cell "command" | trimPrefix ">" | lower }}
  {{- if hasPrefix "tcp://" $board }}
    {{- with get $boards $board }}
      {{- fail (printf "%s and %s both steer %s: a board belongs to one cell" . $place $board) }}
    {{- end }}
    {{- $_ := set $boards $board $place }}
  {{- end }}
  {{- if has $name (list "true" "false") }}
    {{- fail (printf "%s: YAML reads y, n, yes, no, on and off as true or false, so put the name in quotes" $place) }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* The ports that a shard's cells bind, as a JSON table of who binds each. Checks every endpoint. */}}
{{- define "bscontrol.boundPorts" -}}
{{- $ports := dict "8000" "the API" }}
{{- range $name, $cell := .own.cells }}
  {{- $place := printf "shards.%s.cells.%s" $.shard $name }}
  {{- if and $cell.curve (not $.own.keySecret) }}
    {{- fail (printf "%s.curve needs keySecret, the name of the Secret that holds its files" $place) }}
  {{- end }}
  {{- $endpoints := pick $cell "command" "feed" "on_air" }}
  {{- range $index, $meter := $cell.meters }}
    {{- $_ := set $endpoints (printf "meters[%d]" $index) $meter.endpoint }}
  {{- end }}
  {{- range $key, $text := $endpoints }}
    {{- $here := printf "%s.%s" $place $key }}
    {{- $usuallyBound := has $key (list "feed" "on_air") }}
    {{- $port := splitList ":" $text | last }}
    {{- if gt (atoi $port) 65535 }}
      {{- fail (printf "%s: there is no port %s" $here $port) }}
    {{- else if or (hasPrefix "@" $text) (and $usuallyBound (not (hasPrefix ">" $text))) }}
      {{- if not (regexMatch `//(\*|0\.0\.0\.0):` $text) }}
        {{- fail (printf "%s: a pod has no fixed address to bind, so write tcp://*:%s" $here $port) }}
      {{- else if lt (atoi $port) 1024 }}
        {{- fail (printf "%s: only root can bind port %s, so choose one from 1024" $here $port) }}
      {{- else if hasKey $ports $port }}
        {{- fail (printf "%s and %s both bind port %s: give each its own" (get $ports $port) $here $port) }}
      {{- else if not (or $cell.allow_plain (and $cell.curve (not (hasPrefix "meters" $key)))) }}
        {{- fail (printf "%s would be open to anyone: set up curve, which meters cannot use, or accept it with allow_plain" $here) }}
      {{- end }}
      {{- $_ := set $ports $port $here }}
    {{- else if regexMatch `(?i)//(\*|0\.0\.0\.0|localhost|127\.[\d.]+|\[::1\]):` $text }}
      {{- fail (printf "%s: %s is the pod itself, so name the other machine, or bind with @" $here $text) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- omit $ports "8000" | toJson }}
{{- end }}
