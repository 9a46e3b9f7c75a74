{{- $name := include "bscontrol.name" . }}
{{- $own := .Values.router }}
{{- $scope := dict "root" . "own" $own }}
{{- $labels := include "bscontrol.labels" . | fromYaml }}
{{- $labels = set $labels "app.kubernetes.io/component" "router" | toJson }}
{{- $shards := include "bscontrol.shards" . | fromJson | keys | sortAlpha }}
{{- $config := include "bscontrol.nginx" . }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
data:
  nginx.conf: |
    {{- $config | nindent 4 }}
  shards.json: {{ toJson $shards | quote }}
  index.html: |
    <!doctype html>
    <html lang="en">
    <meta name="viewport" content="width=device-width">
    <meta name="color-scheme" content="light dark">
    <title>bscontrol</title>
    <h1>bscontrol</h1>
    <p>Each shard has its own console. The <a href="docs">API</a> is the same for all.</p>
    <ul>
    {{- range $shards }}
    <li><a href="shards/{{ . }}/">{{ . }}</a></li>
    {{- end }}
    </ul>
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  replicas: {{ int $own.replicas }}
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
        - name: nginx
          image: {{ quote $own.image }}
          {{- include "bscontrol.container" $scope | nindent 10 }}
          command: [nginx, -e, stderr, -c, /config/nginx.conf, -g, daemon off;]
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            httpGet: {path: /shards, port: http}
            periodSeconds: 2
          lifecycle:
            preStop: # calls still arrive until the Service has dropped this pod
              exec: {command: [sleep, "5"]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: config, mountPath: /config, readOnly: true}
      volumes:
        - name: tmp
          emptyDir: {}
        - name: config
          configMap: {name: {{ $name }}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
  annotations: {{ toJson $own.service.annotations }}
spec:
  type: {{ $own.service.type }}
  selector: {{ $labels }}
  ports:
    - {name: http, port: 8000, targetPort: http}
