{{- define "plugmirror.name" -}}
{{- ternary .Release.Name (printf "%s-plugmirror" .Release.Name) (contains "plugmirror" .Release.Name) | trunc 56 | trimSuffix "-" -}}
{{- end -}}

{{- define "plugmirror.selector" -}}
app.kubernetes.io/name: plugmirror
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "plugmirror.labels" -}}
{{ include "plugmirror.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "plugmirror.metadata" -}}
name: {{ include "plugmirror.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "plugmirror.labels" . | nindent 2 }}
{{- end -}}

{{- define "plugmirror.isReplicated" -}}
{{- if or .Values.autoscaling.enabled (gt (int .Values.replicaCount) 1) }}true{{ end -}}
{{- end -}}

{{- define "plugmirror.hasPlainHttp" -}}
{{- if kindIs "bool" .Values.service.plainHttp -}}
{{- if .Values.service.plainHttp }}true{{ else if not .Values.tlsSecret }}{{ fail "without plain HTTP, set tlsSecret" }}{{ end -}}
{{- else if or (not .Values.tlsSecret) .Values.ingress.enabled }}true{{ end -}}
{{- end -}}
