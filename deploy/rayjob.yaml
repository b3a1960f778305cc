# One job under KubeRay 1.7. docs/deployment.md creates the secrets and the config map.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: shadowprice-ads
spec:
  # It asks for no resources, so Ray runs it in the head pod, and the metrics are served there.
  entrypoint: >-
    shadowprice run --problem /etc/shadowprice/problem/problem.toml
    --bootstrap kafka:9093 --client-properties /etc/shadowprice/kafka/client.properties
    --job ads --shards 4 --ray auto --metrics 0.0.0.0:9464
  # Each retry gets a new Ray cluster, and goes on from the state in Kafka.
  backoffLimit: 1000
  shutdownAfterJobFinishes: true
  # KubeRay's own submitter pod has no security context and no pull secret.
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      imagePullSecrets: &pull-secrets
        - name: shadowprice-registry
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: ray-job-submitter  # KubeRay gives it its command and Ray's token
          image: &image shadowprice:0.3.0
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 500m, memory: 200Mi}
            limits: {cpu: "1", memory: 1Gi}
  rayClusterSpec:
    rayVersion: 2.61.0
    authOptions:
      mode: token
      secretName: shadowprice-ray
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the actors go to the workers
      template:
        metadata:
          labels:
            app.kubernetes.io/name: shadowprice
        spec:
          imagePullSecrets: *pull-secrets
          securityContext: *pod-security
          volumes: &volumes
            - name: kafka
              secret: {secretName: shadowprice-kafka, defaultMode: 288}  # octal 440
            - name: problem
              configMap: {name: shadowprice-problem}
          containers:
            - name: ray-head
              image: *image
              securityContext: *container-security
              # Every shard opens the client properties itself, at the path that the driver names.
              volumeMounts: &mounts
                - {name: kafka, mountPath: /etc/shadowprice/kafka, readOnly: true}
                - {name: problem, mountPath: /etc/shadowprice/problem, readOnly: true}
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
                - {name: shadowprice, containerPort: 9464}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              # KubeRay submits the job only once every pod is ready. A readiness or startup probe
              # on the job's own /health would therefore never pass, and this one asks Ray.
              readinessProbe: &ray-probe
                httpGet: {path: /api/healthz, port: 52365}
                initialDelaySeconds: 30
                periodSeconds: 10
                timeoutSeconds: 5
                failureThreshold: 6
              # The delay is for the workers to be scheduled, and the job submitted.
              livenessProbe:
                httpGet: {path: /live, port: shadowprice}
                initialDelaySeconds: 600
                periodSeconds: 10
                timeoutSeconds: 5
                failureThreshold: 6
    workerGroupSpecs:
      - groupName: shards
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            imagePullSecrets: *pull-secrets
            securityContext: *pod-security
            volumes: *volumes
            containers:
              - name: ray-worker
                image: *image
                securityContext: *container-security
                volumeMounts: *mounts
                resources:
                  requests: {cpu: "3", memory: 4Gi}
                  limits: {cpu: "3", memory: 4Gi}
                readinessProbe: *ray-probe
                livenessProbe: *ray-probe
