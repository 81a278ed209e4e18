{{- if .Values.ingress.enabled }}
{{- if not .Values.ingress.hosts }}{{ fail "an ingress needs ingress.hosts" }}{{ end }}
{{- if not (or .Values.config.public_url .Values.config.trusted_proxies) }}
{{- fail "behind an ingress, set config.public_url or config.trusted_proxies, or answers will hold http:// URLs" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "plugmirror.metadata" . | nindent 2 }}
  annotations: {{- toYaml .Values.ingress.annotations | nindent 4 }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tlsSecret }}
  tls:
    - secretName: {{ quote . }}
      hosts: {{- toYaml $.Values.ingress.hosts | nindent 8 }}
  {{- end }}
  rules:
    {{- range .Values.ingress.hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "plugmirror.name" $ }}, port: {name: {{ if include "plugmirror.hasPlainHttp" $ }}http{{ else }}https{{ end }}}}
    {{- end }}
{{- end }}
