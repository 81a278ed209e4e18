{{- if and .Values.podDisruptionBudget.enabled (include "plugmirror.isReplicated" .) }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "plugmirror.metadata" . | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "plugmirror.selector" . | nindent 6 }}
{{- end }}
