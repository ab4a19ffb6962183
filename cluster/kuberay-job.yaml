# One sweep on a cluster that exists for that sweep alone. It needs KubeRay 1.6 or later, the
# image of cluster/Dockerfile, and a secret named kaa-ray-storage with your bucket's credentials.
# Fill in the image and the bucket, then:
#     kubectl apply --filename cluster/kuberay-job.yaml
# The head's service is a ClusterIP, so no Ray port is open outside Kubernetes.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: kaa-ray-sweep
spec:
  entrypoint: kaa-ray sweep /opt/kaa-ray/sweeps/volume-table.toml --out s3://YOUR_BUCKET/results --ray auto
  shutdownAfterJobFinishes: true
  backoffLimit: 2 # A new attempt resumes from what is stored.
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "1"
        disable-usage-stats: "true"
      template:
        spec:
          containers:
            - name: ray-head
              image: YOUR_REGISTRY/kaa-ray
              env:
                # Ray sends one report even with usage statistics off.
                - {name: RAY_USAGE_STATS_REPORT_URL, value: "http://127.0.0.1:9/"}
              envFrom:
                - secretRef: {name: kaa-ray-storage}
              resources:
                limits: {cpu: "2", memory: 6Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: YOUR_REGISTRY/kaa-ray
                envFrom:
                  - secretRef: {name: kaa-ray-storage}
                resources:
                  limits: {cpu: "8", memory: 8Gi}
