# The HTTP API, in front of the job of rayjob.yaml. docs/deployment.md creates the secrets.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shadowprice-ads-front
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: shadowprice-front
      app.kubernetes.io/instance: ads
  template:
    metadata:
      labels: *labels
    spec:
      imagePullSecrets:
        - name: shadowprice-registry
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: kafka
          secret: {secretName: shadowprice-kafka, defaultMode: 288}  # octal 440
        - name: tokens
          secret: {secretName: shadowprice-tokens, defaultMode: 288}
      containers:
        - name: front
          image: shadowprice:0.3.0
          command:
            - shadowprice
            - serve
            - --job=ads
            - --bootstrap=kafka:9093
            - --client-properties=/etc/shadowprice/kafka/client.properties
            - --token-file=/etc/shadowprice/tokens/tokens
            - --host=0.0.0.0
            - --port=8000
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kafka, mountPath: /etc/shadowprice/kafka, readOnly: true}
            - {name: tokens, mountPath: /etc/shadowprice/tokens, readOnly: true}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "2", memory: 1Gi}
          # Calls go on arriving until every proxy has heard that the pod is leaving.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          # Another policy or processor than the image's has to compile first.
          startupProbe:
            httpGet: &live {path: /live, port: http}
            periodSeconds: 5
            failureThreshold: 60
          # Not /health: while the job is down, callers should get the front's 503 and Retry-After.
          readinessProbe:
            httpGet: *live
          livenessProbe:
            httpGet: *live
            timeoutSeconds: 5
            failureThreshold: 6
---
apiVersion: v1
kind: Service
metadata:
  name: shadowprice-ads
spec:
  selector:
    app.kubernetes.io/name: shadowprice-front
    app.kubernetes.io/instance: ads
  ports:
    - {name: http, port: 8000, targetPort: http}
