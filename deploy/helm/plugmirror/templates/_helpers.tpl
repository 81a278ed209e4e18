{{- define "plugmirror.name" -}}
{{- $name := ternary .Release.Name (printf "%s-plugmirror" .Release.Name) (contains "plugmirror" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 56 | trimSuffix "-" -}}
{{- end -}}

{{- define "plugmirror.serviceAccountName" -}}
{{- .Values.serviceAccount.name | default (ternary (include "plugmirror.name" .) "default" (ne (toString .Values.serviceAccount.create) "false")) -}}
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

{{- /* Half of data.sizeLimit, as a size in the mirror's configuration. The other half is for
downloads in progress, pins and documents. */ -}}
{{- define "plugmirror.halfOfVolume" -}}
{{- $limit := .Values.data.sizeLimit -}}
{{- $number := regexFind "^[0-9.]+(e[0-9]+)?" $limit -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $mebibytes := divf (mulf $number (get $units (trimPrefix $number $limit))) 2 1048576 | int64 -}}
{{- if lt $mebibytes 1 }}{{ fail (printf "data.sizeLimit is %q; write a size of at least 2Mi, such as 20Gi" $limit) }}{{ end -}}
{{- if mod $mebibytes 1024 }}{{ $mebibytes }}MiB{{ else }}{{ div $mebibytes 1024 }}GiB{{ end -}}
{{- end -}}

{{- define "plugmirror.hasPlainHttp" -}}
{{- if kindIs "bool" .Values.service.plainHttp -}}
{{- if .Values.service.plainHttp }}true{{ else if not .Values.tlsSecret }}{{ fail "without plain HTTP, set tlsSecret" }}{{ end -}}
{{- else if or (not .Values.tlsSecret) .Values.ingress.enabled }}true{{ end -}}
{{- end -}}
