{{- if .Values.s3.webIdentity.roleArn }}
# The role must trust the subject system:serviceaccount:NAMESPACE:NAME of this account.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "gateway.name" . }}
  labels: {{- include "gateway.pods" . | nindent 4 }}
automountServiceAccountToken: false
{{- end }}
