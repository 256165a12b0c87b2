{{/* Explains values that can't work, or that would expose data. It renders nothing. */}}
{{- define "gateway.checks" -}}
{{- $config := .Values.config }}
{{- $_ := required "Set config.server.public_url to the URL that clients use." $config.server.public_url }}
{{- $_ := required "Set config.auth to tokens or oidc, or to anonymous." $config.auth }}
{{- if $config.server.tls }}
{{- fail "The chart speaks plain HTTP within the cluster. Use ingress.tlsSecret for HTTPS." }}
{{- end }}
{{- $_ := required "Set config.archive to a pacs or a folder." $config.archive }}
{{- if and (toJson $config | contains "/etc/gateway-secrets/") (not (include "gateway.secret" .)) }}
{{- fail "A setting names a file in /etc/gateway-secrets. Set secrets.existing or secrets.files." }}
{{- end }}
{{- if and (kindIs "map" $config.auth) (hasKey $config.auth "proxy") }}
{{- if not .Values.ingress.setsUserHeader }}
{{- fail "config.auth.proxy believes a header. Set ingress.setsUserHeader once your ingress replaces it in every request." }}
{{- end }}
{{- if or (not .Values.networkPolicy.enabled) (has (dict "podSelector" dict) .Values.networkPolicy.clients) }}
{{- fail "With config.auth.proxy, any pod that reaches the service can name a user. List only the ingress in networkPolicy.clients." }}
{{- end }}
{{- end }}
{{- end }}
