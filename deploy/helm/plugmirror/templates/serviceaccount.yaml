apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "plugmirror.metadata" . | nindent 2 }}
  annotations: {{- toYaml .Values.serviceAccount.annotations | nindent 4 }}
automountServiceAccountToken: {{ .Values.serviceAccount.automountToken }}
