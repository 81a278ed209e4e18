apiVersion: v1
kind: Service
metadata:
  {{- include "plugmirror.metadata" . | nindent 2 }}
  annotations: {{- toYaml .Values.service.annotations | nindent 4 }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "plugmirror.selector" . | nindent 4 }}
  ports:
    {{- if include "plugmirror.hasPlainHttp" . }}
    - {name: http, port: 8080, targetPort: http}
    {{- end }}
    {{- if .Values.tlsSecret }}
    - {name: https, port: 443, targetPort: https}
    {{- end }}
---
# Apart, so that a LoadBalancer never exposes it.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "plugmirror.name" . }}-admin
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "plugmirror.labels" . | nindent 4 }}
    app.kubernetes.io/component: admin
spec:
  selector: {{- include "plugmirror.selector" . | nindent 4 }}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
