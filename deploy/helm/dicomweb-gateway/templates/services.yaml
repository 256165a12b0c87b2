{{- $name := include "gateway.name" . }}
{{- $routed := include "gateway.routed" . }}
{{- $moves := include "gateway.moves" . | fromJsonArray }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "gateway.labels" . | nindent 4 }}
spec:
  {{- if or (not $routed) .Values.router.ipv6 }}
  ipFamilyPolicy: PreferDualStack
  {{- end }}
  selector: {{- include (ternary "gateway.pods" "gateway.routerPods" (empty $routed)) . | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-ops
  labels: {{- include "gateway.pods" . | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "gateway.pods" . | nindent 4 }}
  ports:
    - {name: ops, port: 9090, targetPort: ops}
{{- range $replica := until (int .Values.replicas) }}
{{- if $routed }}
---
# An address for the router that outlives the pod. It has only the cluster's first IP family,
# since nginx would count a second address as another replica to try.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-{{ $replica }}
  labels: {{- include "gateway.labels" $ | nindent 4 }}
spec:
  selector:
    statefulset.kubernetes.io/pod-name: {{ $name }}-{{ $replica }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- end }}
{{- if $moves }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-{{ $replica }}-move
  labels: {{- include "gateway.labels" $ | nindent 4 }}
  annotations: {{ toJson $.Values.move.serviceAnnotations }}
spec:
  type: {{ $.Values.move.serviceType }}
  {{- if ne $.Values.move.serviceType "ClusterIP" }}
  externalTrafficPolicy: Local # The gateway admits the PACS by its address, and this keeps it.
  {{- end }}
  publishNotReadyAddresses: true # A stream that is finishing may still need instances.
  selector:
    statefulset.kubernetes.io/pod-name: {{ $name }}-{{ $replica }}
  ports:
    {{- range $moves }}
    - {name: {{ .name }}, port: {{ .port }}, targetPort: {{ .name }}}
    {{- end }}
{{- end }}
{{- end }}
