{{- if .Values.secrets }}
apiVersion: v1
kind: Secret
metadata: {{- include "plugmirror.metadata" . | nindent 2 }}
data:
  {{- range $name, $value := .Values.secrets }}
  {{ $name | quote }}: {{ b64enc $value | quote }}
  {{- end }}
{{- end }}
