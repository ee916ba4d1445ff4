# hookvet beside an app, with no config file. Needs Kubernetes 1.30 or later, and this Secret:
#   kubectl create secret generic my-app-webhook --from-file=2027-01=secret.txt
apiVersion: apps/v1
kind: Deployment
metadata:
  name: my-app
spec:
  # Each sidecar keeps its own replay records. gateway.yaml shares them between replicas.
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: my-app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: my-app
    spec:
      terminationGracePeriodSeconds: 45
      securityContext:
        # Lets hookvet read the Secret's files.
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: hookvet
          image: hookvet:0.1.0
          # A native sidecar: it starts before the app and stops after it.
          restartPolicy: Always
          env:
            - name: HOOKVET_UPSTREAM
              value: http://127.0.0.1:3000
            - name: HOOKVET_SCHEME
              value: standard
            - name: HOOKVET_SECRET_DIR
              value: /var/run/secrets/webhook
            # Your Ingress or load balancer, and a time above its idle limit, so that it is the one to close.
            - name: HOOKVET_TRUSTED_PROXIES
              value: 10.0.0.0/8
            - name: HOOKVET_IDLE_TIMEOUT
              value: 620s
            - name: HOOKVET_METRICS_LISTEN
              value: 0.0.0.0:9464
            - name: HOOKVET_LOG_FORMAT
              value: json
            # The app is gone by the time hookvet gets SIGTERM, so the app's preStop does the waiting.
            - name: HOOKVET_SHUTDOWN_DELAY
              value: 0s
          ports:
            - name: webhooks
              containerPort: 8080
            - name: hookvet-metrics
              containerPort: 9464
          startupProbe:
            httpGet: { path: /readyz, port: 9464 }
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /readyz, port: 9464 }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: 9464 }
            periodSeconds: 10
            timeoutSeconds: 3
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            # 256 MiB for bodies, and the rest for 10,000 connections and the replay records.
            limits: { memory: 768Mi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            # The whole folder: a subPath mount never sees a rotation.
            - name: webhook-secrets
              mountPath: /var/run/secrets/webhook
              readOnly: true
      containers:
        # Your app, listening on port 3000.
        - name: app
          image: my-app:1.0.0
          readinessProbe:
            tcpSocket: { port: 3000 }
          lifecycle:
            # Keeps serving while the pod is taken out of the Service.
            preStop:
              sleep: { seconds: 5 }
      volumes:
        - name: webhook-secrets
          secret:
            secretName: my-app-webhook
            defaultMode: 288 # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: my-app-webhooks
spec:
  selector:
    app.kubernetes.io/name: my-app
  ports:
    - name: http
      port: 80
      targetPort: 8080
---
# Closes the app's own port, so that nothing goes around hookvet. Add any others that your app serves.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: my-app
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: my-app
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: 8080
        - port: 9464
