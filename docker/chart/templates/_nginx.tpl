{{/* An Ingress cannot route /v1/events by its query, so the chart brings its own nginx. */}}
{{- define "bscontrol.nginx" -}}
{{- $shards := include "bscontrol.shards" . | fromJson }}
{{- $prefix := printf "%s-shard-" (include "bscontrol.name" .) }}
{{- $alone := eq (len $shards) 1 -}}
pid /tmp/nginx.pid;
error_log stderr warn;
worker_processes 2;
worker_rlimit_nofile 16384;
worker_shutdown_timeout 20s; # event streams never end by themselves
events { worker_connections 8192; }

http {
    access_log off;
    server_tokens off;
    absolute_redirect off;
    {{- range list "client_body" "proxy" "fastcgi" "uwsgi" "scgi" }}
    {{ . }}_temp_path /tmp/{{ . }};
    {{- end }}

    # The service's own limits.
    client_max_body_size 8m;
    large_client_header_buffers 4 64k;

    proxy_http_version 1.1;
    proxy_set_header Connection "";
    proxy_set_header Host $http_host; # with its port, since the service compares Origin with it
    proxy_buffering off;
    proxy_request_buffering off;
    proxy_connect_timeout 2s;
    proxy_read_timeout {{ int .Values.router.timeoutSeconds }}s;

    map_hash_bucket_size 1024;
    map_hash_max_size 65536;

    # From the address as it was sent. Once decoded, a user's name could pass for a path.
    map $request_uri $wanted {
        ~^/v1/cells/([^/?]+) cell:$1;
        ~^/v1/events\?(?:.*&)?cell=([^&]+) cell:$1;
        ~^/shards/([^/?]+)/ shard:$1;
        ~^/(v1/design|docs|openapi\.json|swagger/) any;
    }
    map $request_uri $passed_on {
        ~^/shards/[^/?]+(/.*) $1;
        default $request_uri;
    }
    map $wanted $hint {
        ~^cell: "no shard has that cell";
        ~^shard: "there is no such shard";
        default "this site has several shards, so name a cell, or ask one shard under /shards/NAME/";
    }

    map $wanted $shard {
        default {{ if $alone }}any-shard{{ else }}""{{ end }};
        any any-shard;
        ~^shard: "";
        {{- range $shard, $own := $shards }}
        shard:{{ $shard }} shard-{{ $shard }};
        {{- range $cell, $_ := $own.cells }}
        cell:{{ urlquery $cell }} shard-{{ $shard }};
        {{- end }}
        {{- end }}
    }

    # An idle connection is dropped after 60 s, before the service would drop it.
    {{- range $shard, $_ := $shards }}
    upstream shard-{{ $shard }} { server {{ $prefix }}{{ $shard }}:8000; keepalive 32; }
    {{- end }}
    upstream any-shard {
        least_conn;
        {{- range $shard, $_ := $shards }}
        server {{ $prefix }}{{ $shard }}:8000;
        {{- end }}
        keepalive 32;
    }

    server {
        listen 8000;
        root /config;
        types {}
        default_type application/problem+json;
        error_page 413 @too_large;
        error_page 502 504 = @away;

        location / {
            if ($shard = "") {
                return 404 '{"title": "Not Found", "status": 404, "detail": "$hint; /shards lists the shards"}';
            }
            proxy_pass http://$shard$passed_on;
        }
        location = /shards { default_type application/json; try_files /shards.json =404; }
        location ~ ^/shards/[a-z0-9-]+\z { return 308 $uri/; }
        {{- if not $alone }}
        location = / { default_type text/html; try_files /index.html =404; }
        {{- end }}

        location @too_large {
            return 413 '{"title": "Content Too Large", "status": 413, "detail": "a request holds at most 8 MiB; send less at once"}';
        }
        location @away {
            add_header Retry-After 1 always;
            return 503 '{"title": "Service Unavailable", "status": 503, "detail": "no answer from $shard, which may have acted on the call; try again once it is back"}';
        }
    }
}
{{- end }}
