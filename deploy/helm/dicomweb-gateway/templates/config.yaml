{{- include "gateway.checks" . }}
{{- $config := .Values.config }}
{{- $server := dict "host" "::" "port" 8080 "ops_port" 9090 }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "gateway.name" . }}
  labels: {{- include "gateway.pods" . | nindent 4 }}
data:
  gateway.yaml: |
    {{- mergeOverwrite (deepCopy $config) (dict "server" $server "state_dir" "/state") | toYaml | nindent 4 }}
    {{- with .Values.archives }}
    archives:
      {{- range . }}
      {{- $section := omit . "name" "volume" }}
      {{- if and .volume (not .folder) }}
      {{- $_ := set $section "folder" (print "/archives/" .name) }}
      {{- end }}
      {{ .name | quote }}: {{- toYaml $section | nindent 8 }}
      {{- end }}
    {{- end }}
