{{- $name := include "plugmirror.name" . }}
{{- $hasSecrets := or .Values.secrets .Values.existingSecret }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "plugmirror.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  {{- if .Values.data.existingClaim }}
  # The old pod must let go of the claim first. `Recreate` would do that too, but the API server
  # refuses to change to it while it keeps the defaults of `rollingUpdate`.
  strategy: {type: RollingUpdate, rollingUpdate: {maxSurge: 0, maxUnavailable: 100%}}
  {{- end }}
  selector:
    matchLabels: {{- include "plugmirror.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "plugmirror.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations:
        {{- /* The mirror reloads every other setting by itself. */}}
        checksum/restart: {{ pick .Values.config "store" "log" "cache" "limits" | toJson | sha256sum | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      serviceAccountName: {{ include "plugmirror.serviceAccountName" . | quote }}
      automountServiceAccountToken: {{ .Values.serviceAccount.automountToken }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      # Kubernetes would otherwise set PLUGMIRROR_* variables for a Service of that name.
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      imagePullSecrets: {{- toYaml .Values.image.pullSecrets | nindent 8 }}
      nodeSelector: {{- toYaml .Values.nodeSelector | nindent 8 }}
      tolerations: {{- toYaml .Values.tolerations | nindent 8 }}
      affinity: {{- toYaml .Values.affinity | nindent 8 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "plugmirror.selector" . | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        {{- range $name, $value := .Values.podSecurityContext }}
        {{- if not (kindIs "invalid" $value) }}{{ dict $name $value | toYaml | nindent 8 }}{{ end }}
        {{- end }}
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: plugmirror
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/plugmirror/config/plugmirror.yaml]
          env: {{- toYaml .Values.env | nindent 12 }}
          envFrom: {{- toYaml .Values.envFrom | nindent 12 }}
          ports:
            {{- if include "plugmirror.hasPlainHttp" . }}
            - {name: http, containerPort: 8080}
            {{- end }}
            {{- if .Values.tlsSecret }}
            - {name: https, containerPort: 8443}
            {{- end }}
            - {name: admin, containerPort: 9090}
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          lifecycle:
            # Endpoints take a moment to drop the pod, and no client retries an archive.
            preStop: {exec: {command: [sleep, "5"]}}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/plugmirror}
            - {name: config, mountPath: /etc/plugmirror/config, readOnly: true}
            {{- if $hasSecrets }}
            - {name: secrets, mountPath: /etc/plugmirror/secrets, readOnly: true}
            {{- end }}
            {{- if .Values.tlsSecret }}
            - {name: tls, mountPath: /etc/plugmirror/tls, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - name: data
          {{- if .Values.data.existingClaim }}
          persistentVolumeClaim: {claimName: {{ .Values.data.existingClaim | quote }}}
          {{- else }}
          emptyDir: {sizeLimit: {{ .Values.data.sizeLimit | quote }}}
          {{- end }}
        - name: config
          configMap: {name: {{ $name }}}
        {{- if $hasSecrets }}
        - name: secrets
          projected:
            sources:
              {{- if .Values.secrets }}
              - secret: {name: {{ $name }}}
              {{- end }}
              {{- with .Values.existingSecret }}
              - secret: {name: {{ quote . }}}
              {{- end }}
        {{- end }}
        {{- with .Values.tlsSecret }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- with .Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
