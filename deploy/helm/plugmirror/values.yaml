# Replaces the name that the chart makes from the release's.
fullnameOverride: ""

image:
  # A published chart names the published image here. Otherwise build deploy/Dockerfile and push it.
  repository: plugmirror
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# More than one needs a bucket in config.store.url.
replicaCount: 1

# The mirror's configuration, without `listen`, `tls` and `data_dir`, which the chart sets.
# With no `contexts`, it mirrors the public registries.
config:
  log: {format: json}

# Each key becomes a file, which the configuration names as {file: ../secrets/KEY}.
secrets: {}
# A Secret of your own, mounted in the same way.
existingSecret: ""
# A kubernetes.io/tls Secret. With it the mirror serves HTTPS itself.
tlsSecret: ""
env: []
envFrom: []
# For example a CA bundle, or a projected token.
extraVolumes: []
extraVolumeMounts: []

data:
  # Holds the store, or the tier in front of a bucket, and the downloads in progress.
  # Half of it is the default for config.store.max_size, or with a bucket for local_size.
  sizeLimit: 20Gi
  # Without a bucket, name a claim here, or the store and its pins go with the pod.
  existingClaim: ""

serviceAccount:
  # With false, the pod uses the existing account `name`, or else the namespace's default.
  create: true
  name: ""
  # For workload identity, such as eks.amazonaws.com/role-arn.
  annotations: {}
  # To fetch the cluster's OIDC keys with the pod's own token.
  automountToken: false

service:
  type: ClusterIP
  # Whether to serve plain HTTP on 8080. Default: only without tlsSecret, or for the chart's ingress.
  # With false and an ingress, tell your controller by an annotation that the backend speaks HTTPS.
  plainHttp: null
  annotations: {}

resources:
  requests: {cpu: 250m, memory: 256Mi}
  limits: {memory: 1Gi}

# The chart gives `shutdown_timeout` all but 15 s of this, unless `config` sets it.
terminationGracePeriodSeconds: 60

# On OpenShift set all three to null, and it assigns them.
podSecurityContext:
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}

# Made only when there is more than one replica.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 6
  targetCPUUtilizationPercentage: 70

ingress:
  enabled: false
  className: ""
  annotations: {}
  hosts: []
  tlsSecret: ""

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

networkPolicy:
  enabled: false
  # NetworkPolicy peers that may pull. Empty is everyone.
  clients: []
  # Peers that may reach the admin port. Empty is nobody.
  monitors: []
  # Egress rules beside DNS. Add your proxy's port, and your cloud's identity endpoint.
  egress:
    - ports: [{port: 443, protocol: TCP}]
