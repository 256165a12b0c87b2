{{- if include "gateway.routed" . }}
{{- $name := print (include "gateway.name" .) "-router" }}
# An Ingress has no portable way to hash on a part of the path, so the chart brings its own.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "gateway.routerPods" . | nindent 4 }}
data:
  nginx.conf: |
    {{- include "gateway.nginx" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- include "gateway.routerPods" . | nindent 4 }}
spec:
  replicas: {{ .Values.router.replicas }}
  selector:
    matchLabels: {{- include "gateway.routerPods" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "gateway.routerPods" . | nindent 8 }}
      annotations:
        checksum/config: {{ include "gateway.nginx" . | sha256sum }}
    spec:
      {{- include "gateway.podSecurity" . | nindent 6 }}
      {{- include "gateway.placement" . | nindent 6 }}
      containers:
        - name: nginx
          image: {{ .Values.router.image | quote }}
          command: [nginx, -e, stderr, -c, /etc/router/nginx.conf, -g, "daemon off;"]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 5
          resources: {{- toYaml .Values.router.resources | nindent 12 }}
          {{- include "gateway.container" . | nindent 10 }}
          volumeMounts:
            - {name: config, mountPath: /etc/router, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        - name: scratch
          emptyDir: {}
{{- end }}
