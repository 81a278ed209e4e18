apiVersion: v2
name: plugmirror
description: A verifying pull-through mirror for Terraform/OpenTofu, Bluelink, Cozy and InfluxDB 3 plugins
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.27.0-0"
