{{- $shards := include "bscontrol.shards" . | fromJson }}
{{- include "bscontrol.checkSite" $shards }}
{{- range $shard, $given := $shards }}
{{- $own := mergeOverwrite (deepCopy $.Values.shardDefaults) $given }}
{{- $scope := dict "root" $ "shard" $shard "own" $own }}
{{- $name := printf "%s-shard-%s" (include "bscontrol.name" $) $shard }}
{{- if not (regexMatch "^[a-z][a-z0-9-]{0,62}$" $name) }}
{{- fail (printf "%s cannot name a Service: the release's name starts with a letter and has no dot, and the whole has at most 63 characters" $name) }}
{{- end }}
{{- $labels := include "bscontrol.labels" $ | fromYaml }}
{{- $labels = merge $labels (dict "app.kubernetes.io/component" "shard" "shard" $shard) | toJson }}
{{- $claim := printf "%s-data-%s" (include "bscontrol.name" $) $shard }}
{{- $config := include "bscontrol.config" $own | trim }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
data:
  bscontrol.toml: |
    {{- $config | nindent 4 }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $claim }}
  labels: {{ $labels }}
  annotations:
    helm.sh/resource-policy: keep # groups and calibrations outlive a slip in the values
spec:
  accessModes: [ReadWriteOnce]
  {{- with $own.storage.className }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote $own.storage.size }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  # The volume takes one writer, so a rolling update's new pod could never start beside the old.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
      annotations:
        checksum/config: {{ sha256sum $config | quote }}
    spec:
      {{- include "bscontrol.pod" $scope | nindent 6 }}
      containers:
        - name: bscontrol
          image: {{ quote $.Values.image }}
          {{- include "bscontrol.container" $scope | nindent 10 }}
          args: [serve, --config, /config/bscontrol.toml]
          env:
            - name: BSCONTROL_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ quote $.Values.tokenSecret }}, key: token}
            - name: BSCONTROL_READ_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ quote $.Values.tokenSecret }}, key: read-token}
            - name: KERNEL_COPY # so that a node with another CPU compiles once, not at every start
              value: /data/kernels
          ports:
            - {name: http, containerPort: 8000}
          # Never /readyz, which one dead board fails for all of the shard's cells.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 600 # the whole file is checked first
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
            - {name: config, mountPath: /config, readOnly: true}
            {{- if $own.keySecret }}
            - {name: keys, mountPath: /keys, readOnly: true}
            {{- end }}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: {{ $claim }}}
        - name: tmp
          emptyDir: {}
        - name: config
          configMap: {name: {{ $name }}}
        {{- with $own.keySecret }}
        - name: keys
          secret: {secretName: {{ quote . }}}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  selector: {{ $labels }}
  ports:
    - {name: http, port: 8000, targetPort: http}
{{- with include "bscontrol.boundPorts" $scope | fromJson }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "bscontrol.name" $ }}-feeds-{{ $shard }}
  labels: {{ $labels }}
  annotations: {{ toJson $own.feeds.annotations }}
spec:
  type: {{ $own.feeds.type }}
  selector: {{ $labels }}
  publishNotReadyAddresses: true # a board that dials in gets its beam back before the first probe
  ports:
    {{- range $port, $_ := . }}
    - {name: zmq-{{ $port }}, port: {{ $port }}}
    {{- end }}
{{- end }}
{{- end }}
