{{/* Short enough to leave room for a suffix, and for the hash in a StatefulSet's pod labels. */}}
{{- define "gateway.name" -}}
{{ printf "%s-gateway" .Release.Name | trunc 48 | trimSuffix "-" }}
{{- end }}

{{- define "gateway.labels" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "gateway.pods" -}}
{{ include "gateway.labels" . }}
app.kubernetes.io/component: gateway
{{- end }}

{{- define "gateway.routerPods" -}}
{{ include "gateway.labels" . }}
app.kubernetes.io/component: router
{{- end }}

{{/* These two are empty when they don't apply. */}}
{{- define "gateway.routed" -}}
{{ if and .Values.router.enabled (gt (int .Values.replicas) 1) }}true{{ end }}
{{- end }}

{{- define "gateway.movePort" -}}
{{ with (((.Values.config).archive).pacs).move_port }}{{ int . }}{{ end }}
{{- end }}

{{- define "gateway.podSecurity" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  {{- if .Values.state.persistent }}
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  {{- end }}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "gateway.placement" -}}
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
{{- end }}

{{- define "gateway.container" -}}
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
lifecycle:
  preStop: # New requests still arrive until every node has heard that the pod is leaving.
    sleep: {seconds: 5}
{{- end }}
