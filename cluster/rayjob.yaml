# A manifest as a KubeRay RayJob (KubeRay 1.6 or later), on GPU and CPU workers that follow the backlog.
# Set the images, the volume claim (ReadWriteMany) and the manifest's path, then:
#
#   kubectl apply -f cluster/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: vinbatch
spec:
  entrypoint: vinbatch run /archive/job.yaml --address auto
  # KubeRay would build a new cluster after any failure, even for one bad file. vinbatch retries by itself.
  # After a lost head, delete the RayJob and apply it again: it continues.
  backoffLimit: 0
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 60
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 60
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the head only drives
        object-store-memory: "500000000"
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: ray-head
              image: vinbatch
              resources:
                requests: {cpu: "2", memory: 6Gi}
                limits: {cpu: "2", memory: 6Gi}
              volumeMounts: &mounts
                - {name: archive, mountPath: /archive}
          volumes: &volumes
            - name: archive
              persistentVolumeClaim: {claimName: archive}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams:
          object-store-memory: "500000000"
        template:
          spec:
            restartPolicy: Never
            containers:
              - name: ray-worker
                image: vinbatch:cuda12
                resources:
                  requests: {cpu: "8", memory: 32Gi, nvidia.com/gpu: "1"}
                  limits: {cpu: "8", memory: 32Gi, nvidia.com/gpu: "1"}
                volumeMounts: *mounts
            volumes: *volumes
      - groupName: cpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 32
        rayStartParams:
          object-store-memory: "500000000"
        template:
          spec:
            restartPolicy: Never
            containers:
              - name: ray-worker
                image: vinbatch
                resources:
                  requests: {cpu: "8", memory: 32Gi}
                  limits: {cpu: "8", memory: 32Gi}
                volumeMounts: *mounts
            volumes: *volumes
