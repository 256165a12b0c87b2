{{- if .Values.ingress.enabled }}
{{- $url := urlParse (.Values.config.server.public_url | default "") }}
{{- if ne (trimAll "/" $url.path) (trimAll "/" .Values.config.server.prefix) }}
{{- fail "The Ingress rewrites no paths, so set config.server.prefix to the path of public_url." }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ include "gateway.name" . }}
  labels: {{- include "gateway.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.ingress.annotations }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ . }}
  {{- end }}
  {{- with .Values.ingress.tlsSecret }}
  tls:
    - hosts: [{{ $url.hostname }}]
      secretName: {{ . }}
  {{- end }}
  rules:
    - host: {{ $url.hostname }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ include "gateway.name" . }}
                port: {name: http}
{{- end }}
