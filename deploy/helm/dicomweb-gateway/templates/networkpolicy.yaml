{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $routed := include "gateway.routed" . }}
{{- if not $policy.clients }}
{{- fail "networkPolicy.clients is empty, which Kubernetes reads as everyone. Name a peer." }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "gateway.name" . }}
  labels: {{- include "gateway.pods" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "gateway.pods" . | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: http}]
      {{- if $routed }}
      from:
        - podSelector:
            matchLabels: {{- include "gateway.routerPods" . | nindent 14 }}
      {{- else }}
      from: {{- toYaml $policy.clients | nindent 8 }}
      {{- end }}
    {{- with $policy.monitoring }}
    - ports: [{port: ops}]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- range include "gateway.moves" . | fromJsonArray }}
    - ports: [{port: {{ .name }}}]
      from: {{ toJson $policy.pacs }}
    {{- end }}
  {{- with $policy.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- if $routed }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "gateway.name" . }}-router
  labels: {{- include "gateway.routerPods" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "gateway.routerPods" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
      from: {{- toYaml $policy.clients | nindent 8 }}
{{- end }}
{{- end }}
