# Three replicas of hookvet on one PostgreSQL. docs/deployment.md has the first steps.
name: hookvet-fleet

services:
  # Echoes each request; put your own app here. It publishes no port, so hookvet is the only way in.
  app:
    image: traefik/whoami:v1.10
    command: ["--port", "3000"]
    restart: unless-stopped

  postgres:
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: hookvet
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, which it listens on only once it has been set up.
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "hookvet"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  hookvet:
    image: hookvet:0.1.0
    build: ../..
    pull_policy: build
    deploy:
      replicas: 3
    environment:
      HOOKVET_CONFIG: /etc/hookvet/hookvet.toml
      # Without TLS only because this network does not leave the machine.
      POSTGRES_URL: postgres://hookvet:${POSTGRES_PASSWORD}@postgres/hookvet?sslmode=disable
      STORE_KEY: ${STORE_KEY:?put it in .env}
    volumes:
      # The folder, because a file mounted by itself does not follow an editor's rename.
      - ./hookvet:/etc/hookvet:ro
    # One port for each replica, for your load balancer.
    ports:
      - "8080-8082:8080"
    depends_on:
      app:
        condition: service_started
      postgres:
        condition: service_healthy
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Room for the [limits] in hookvet.toml, and for the copies that storing a body makes.
    mem_limit: 640m
    # Longer than shutdown.delay and shutdown.timeout together.
    stop_grace_period: 45s
    restart: unless-stopped

volumes:
  postgres:
