{{- $selectors := dict "" "gateway.pods" }}
{{- if include "gateway.routed" . }}
{{- $_ := set $selectors "-router" "gateway.routerPods" }}
{{- end }}
{{- range $suffix, $selector := $selectors }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "gateway.name" $ }}{{ $suffix }}
  labels: {{- include $selector $ | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include $selector $ | nindent 6 }}
{{- end }}
