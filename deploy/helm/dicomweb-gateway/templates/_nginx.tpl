{{- define "gateway.nginx" -}}
pid /tmp/nginx.pid;
worker_processes 2;
events { worker_connections 4096; }

http {
    client_body_temp_path /tmp/body;
    proxy_temp_path /tmp/proxy;
    fastcgi_temp_path /tmp/fastcgi;
    scgi_temp_path /tmp/scgi;
    uwsgi_temp_path /tmp/uwsgi;
    # Both would quote paths and queries, which hold UIDs, names and sign-in codes.
    access_log off;
    error_log /dev/null;

    map $request_uri $study {
        "~^[^?]*/studies/([^/?]+)" $1;
        "~[?&]studyUID=([^&]+)"    $1;
        default                    $request_id;
    }

    upstream gateways {
        hash $study consistent;
        # By default, nginx would shun a gateway for 10 seconds after its restart.
        {{- range until (int .Values.replicas) }}
        server {{ include "gateway.name" $ }}-{{ . }}:8080 max_fails=0;
        {{- end }}
        keepalive 64;
        keepalive_timeout 1s; # A stopping gateway keeps idle connections for 2 seconds.
    }

    server {
        listen 8080;
        {{- if .Values.router.ipv6 }}
        listen [::]:8080;
        {{- end }}
        large_client_header_buffers 4 64k;
        client_max_body_size 0;

        # HTTP/1.0 has no chunks, so an answer that broke off would look whole.
        if ($server_protocol = HTTP/1.0) {
            return 505;
        }

        location / {
            proxy_pass http://gateways;
            proxy_http_version 1.1;
            proxy_buffering off;
            proxy_request_buffering off;
            proxy_buffer_size 256k;
            proxy_buffers 4 256k;
            proxy_connect_timeout 3s;
            proxy_read_timeout 10m;
            # A gateway that is starting or stopping answers 503. Every request is safe to repeat.
            proxy_next_upstream error timeout http_503 non_idempotent;
            proxy_next_upstream_tries 3;
            proxy_set_header Connection "";
            proxy_set_header Host $http_host;
            proxy_set_header Forwarded "";
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            {{- if not .Values.ingress.setsUserHeader }}
            proxy_set_header X-Forwarded-User "";
            {{- end }}
        }
    }
}
{{- end }}
