# One pod, with a worker for each CPU of its limit. Push the image to your registry, name it below, and:
#
#     kubectl apply -f jobs/kubernetes.yaml
#
# A pod that is evicted or fails is replaced, and the new one resumes the run on the volume.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: swc-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: batch/v1
kind: Job
metadata:
  name: swc-rc-network
spec:
  backoffLimit: 4
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
      # Bad input and an infeasible design would only repeat themselves.
      - action: FailJob
        onExitCodes:
          operator: In
          values: [2, 3]
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: pipeline
          image: swc-pipeline
          imagePullPolicy: IfNotPresent
          args: [run, +experiment=rc_network, run_dir=rc_network]
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: results, mountPath: /results}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: results
          persistentVolumeClaim:
            claimName: swc-results
        - name: scratch
          emptyDir: {}
