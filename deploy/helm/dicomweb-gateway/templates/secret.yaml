{{- if and .Values.secrets.files .Values.secrets.existing }}
{{- fail "Set only one of secrets.files and secrets.existing." }}
{{- else if .Values.secrets.files }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "gateway.name" . }}
  labels: {{- include "gateway.pods" . | nindent 4 }}
stringData: {{- toYaml .Values.secrets.files | nindent 2 }}
{{- end }}
