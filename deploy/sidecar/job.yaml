apiVersion: batch/v1
kind: Job
metadata:
  name: terraform-init
spec:
  backoffLimit: 1
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # With restartPolicy Always it starts before the job's container, and ends after it.
        - name: plugmirror
          image: plugmirror
          restartPolicy: Always
          args:
            - serve
            - --parent=http://plugmirror.plugmirror.svc:8080
            - --http=127.0.0.1:8080
            - --admin=:9090
          startupProbe:
            httpGet: {path: /readyz, port: 9090}
            periodSeconds: 1
            failureThreshold: 30
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            # Enough for full caches beside the largest list or repository that the limits allow.
            limits: {memory: 384Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/lib/plugmirror}
      containers:
        - name: terraform
          image: hashicorp/terraform:1.11.4
          args: [init, -input=false]
          workingDir: /work
          env:
            - {name: TF_CLI_CONFIG_FILE, value: /etc/terraform/terraformrc}
            - {name: GIT_CONFIG_GLOBAL, value: /etc/terraform/gitconfig}
            - {name: CHECKPOINT_DISABLE, value: "1"}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: work, mountPath: /work}
            - {name: files, mountPath: /work/main.tf, subPath: main.tf}
            - {name: files, mountPath: /etc/terraform}
      volumes:
        - {name: cache, emptyDir: {}}
        - {name: work, emptyDir: {}}
        - {name: files, configMap: {name: terraform-files}}
