{{- $config := deepCopy .Values.config }}
{{- $hasBucket := regexMatch "^(s3|gs|az)://" (dig "store" "url" "" $config) }}
{{- if and (include "plugmirror.isReplicated" .) (not $hasBucket) }}
{{- fail "replicas share their pins and link key through a bucket: set config.store.url, or run one replica" }}
{{- end }}
{{- if not .Values.data.existingClaim }}
{{- /* Kubernetes evicts a pod that outgrows data.sizeLimit. */}}
{{- $config = merge $config (dict "store" (dict (ternary "local_size" "max_size" $hasBucket) (include "plugmirror.halfOfVolume" .))) }}
{{- end }}
{{- /* 5 s go to the preStop hook, and 10 s are for the last files and pins to reach the bucket. */}}
{{- $config = merge $config (dict "shutdown_timeout" (printf "%ds" (sub .Values.terminationGracePeriodSeconds 15))) }}
{{- $listen := dict "admin" ":9090" }}
{{- if include "plugmirror.hasPlainHttp" . }}
{{- $_ := set $listen "http" ":8080" }}
{{- end }}
{{- if .Values.tlsSecret }}
{{- $_ := set $listen "https" ":8443" }}
{{- $_ := set $config "tls" (dict "cert" "../tls/tls.crt" "key" "../tls/tls.key") }}
{{- end }}
{{- $_ := set $config "listen" $listen }}
{{- $_ := set $config "data_dir" "/var/lib/plugmirror" }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "plugmirror.metadata" . | nindent 2 }}
data:
  plugmirror.yaml: |
    {{- toYaml $config | nindent 4 }}
