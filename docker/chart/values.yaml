# See docs/kubernetes.md.

# Built from docker/Dockerfile. No registry holds it until you push it to yours.
image: bscontrol:0.1.0
imagePullPolicy: IfNotPresent
imagePullSecrets: []

# Your Secret, with the keys `token` and `read-token`.
tokenSecret: bscontrol-tokens

# Each shard is one process. With none, the shard `main` simulates a cell called `default`.
#
#   north:
#     cells:
#       roof: {driver: sim}
shards: {}

# A shard may set any of these for itself. Its table replaces these key by key.
shardDefaults:
  keySecret: "" # your Secret of CURVE key files, which appear in /keys
  settings: {} # keep_rounds, keep_megabytes and log_level
  storage:
    size: 10Gi # each cell's rounds take at most keep_megabytes
    className: "" # the cluster's default
  feeds:
    type: ClusterIP # LoadBalancer or NodePort, for boards outside the cluster
    annotations: {}
  resources: # no limit on CPU, since throttling would stall rounds
    requests: {cpu: 1, memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

router:
  image: nginx:1.28-alpine
  replicas: 2
  timeoutSeconds: 3600 # how long a shard may take to answer, as over a slow board's calibration
  service:
    type: ClusterIP
    annotations: {}
  resources:
    requests: {cpu: 100m, memory: 64Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

podMonitor:
  enabled: false # needs the Prometheus Operator
  interval: 30s
  labels: {} # those by which your Prometheus selects monitors
