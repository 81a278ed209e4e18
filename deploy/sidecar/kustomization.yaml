# A Terraform job with plugmirror as a native sidecar: kubectl apply --kustomize deploy/sidecar
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [job.yaml]
configMapGenerator:
  - name: terraform-files
    files: [terraformrc, gitconfig, main.tf]
images:
  - {name: plugmirror, newName: registry.example.com/plugmirror, newTag: 0.2.0}
