{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "plugmirror.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "plugmirror.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{{ if include "plugmirror.hasPlainHttp" . }}{port: 8080, protocol: TCP}, {{ end }}{port: 8443, protocol: TCP}]
      from: {{- toYaml .Values.networkPolicy.clients | nindent 8 }}
    {{- with .Values.networkPolicy.monitors }}
    - ports: [{port: 9090, protocol: TCP}]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- with .Values.networkPolicy.egress }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
