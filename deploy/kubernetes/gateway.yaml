# Stateless replicas of hookvet in front of several apps, sharing one PostgreSQL. Needs these Secrets:
#   kubectl create secret generic hookvet-postgres --from-file=url=postgres-url.txt
#   kubectl create secret generic hookvet-store-key --from-literal=2027-01="$(openssl rand -hex 32)"
# Keep a copy of the key: without it, the database and its backups cannot be read.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hookvet
data:
  hookvet.toml: |
    # Your Ingress or load balancer. For one that passes TCP through, add: proxy_protocol = true
    trusted_proxies = ["10.0.0.0/8"]

    [metrics]
    listen = "0.0.0.0:9464"

    [log]
    format = "json"

    [limits]
    max_buffered = "128MiB"
    max_connections = 2000
    # Above the idle limit of the balancer in front, which must be the one to close.
    idle_timeout = "620s"

    [shutdown]
    delay = "5s"

    [store]
    postgres = { file = "/var/run/secrets/postgres/url" }
    key = { dir = "/var/run/secrets/store-key" }

    [routes.billing]
    path = "/webhooks/billing"
    scheme = "standard"
    upstream = "http://billing:3000"
    keyring = { store = true }
    hold_unverified = "24h"
    hold_undelivered = "72h"
    keep = "7d"

    [routes.builds]
    path = "/webhooks/builds"
    scheme = "github"
    upstream = "http://builds:3000"
    keyring = { store = true }
    hold_unverified = "24h"
    hold_undelivered = "72h"
    keep = "7d"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hookvet
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels:
      app.kubernetes.io/name: hookvet
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hookvet
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than shutdown.delay and shutdown.timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: hookvet
      containers:
        - name: hookvet
          image: hookvet:0.1.0
          env:
            - name: HOOKVET_CONFIG
              value: /etc/hookvet/hookvet.toml
          ports:
            - name: webhooks
              containerPort: 8080
            - name: hookvet-metrics
              containerPort: 9464
          readinessProbe:
            httpGet: { path: /readyz, port: 9464 }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: 9464 }
            periodSeconds: 10
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            # Room for the [limits] in hookvet.toml, and for the copies that storing a body makes.
            limits: { memory: 1Gi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          # Whole folders: a subPath mount never sees a change.
          volumeMounts:
            - { name: config, mountPath: /etc/hookvet, readOnly: true }
            - { name: postgres, mountPath: /var/run/secrets/postgres, readOnly: true }
            - { name: store-key, mountPath: /var/run/secrets/store-key, readOnly: true }
      volumes:
        - name: config
          configMap: { name: hookvet }
        - name: postgres
          secret: { secretName: hookvet-postgres, defaultMode: 288 } # 0440
        - name: store-key
          secret: { secretName: hookvet-store-key, defaultMode: 288 }
---
apiVersion: v1
kind: Service
metadata:
  name: hookvet
spec:
  selector:
    app.kubernetes.io/name: hookvet
  ports:
    - name: http
      port: 80
      targetPort: webhooks
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hookvet
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: hookvet
