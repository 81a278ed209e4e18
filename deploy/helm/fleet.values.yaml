# Autoscaled replicas on one bucket, behind an ingress, open to one organisation's CI jobs.
image: {repository: registry.example.com/plugmirror}
config:
  public_url: https://mirror.example.com
  store:
    url: s3://example-plugmirror/store
    options: {region: eu-west-1}
    max_size: 500GiB
  auth:
    tokens:
      - {name: laptops, token: {file: ../secrets/laptops}}
    oidc:
      - issuer: https://token.actions.githubusercontent.com
        audience: mirror
        claims: {repository_owner: example}
secrets: {laptops: change-me}
serviceAccount:
  annotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::123456789012:role/plugmirror"}
autoscaling: {enabled: true}
ingress: {enabled: true, hosts: [mirror.example.com], tlsSecret: mirror-tls}
serviceMonitor: {enabled: true}
networkPolicy:
  enabled: true
  monitors:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
