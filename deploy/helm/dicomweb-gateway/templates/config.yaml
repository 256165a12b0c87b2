{{- $config := .Values.config }}
{{- $_ := required "Set config.server.public_url to the URL that clients use." $config.server.public_url }}
{{- $_ := required "Set config.archive to a pacs or a folder." $config.archive }}
{{- $_ := required "Set config.auth to tokens or oidc, or to anonymous." $config.auth }}
{{- if $config.server.tls }}
{{- fail "The chart speaks plain HTTP within the cluster. Use ingress.tlsSecret for HTTPS." }}
{{- end }}
{{- $server := dict "host" "::" "port" 8080 "ops_port" 9090 }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "gateway.name" . }}
  labels: {{- include "gateway.pods" . | nindent 4 }}
data:
  gateway.yaml: |
    {{- mergeOverwrite (deepCopy $config) (dict "server" $server "state_dir" "/state") | toYaml | nindent 4 }}
