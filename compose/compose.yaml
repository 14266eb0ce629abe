# 4 factories, a broker, a controller and their load. Written by `edgesteer compose`.
#
#     docker compose up
#     SOLVER=hh docker compose up    with another solver
#     http://127.0.0.1:8080    the dashboard
#     http://127.0.0.1:8089    Locust

x-build: &build
  context: ".."
  dockerfile: "compose/Dockerfile"
  args:
    BASE: ${BASE:-debian:bookworm-slim}
    EXTRA: ${EXTRA:-controller}

x-confined: &confined
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: on-failure
  logging: {driver: json-file, options: {max-size: 5m}}

services:
  broker:
    <<: *confined
    build: {<<: *build, target: broker}
    networks: [wan]
    volumes: ["./settings/mosquitto.conf:/etc/edgesteer/mosquitto.conf:ro,z"]
    healthcheck:
      test: ["CMD", "bash", "-c", "</dev/tcp/127.0.0.1/1883"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  controller:
    <<: *confined
    build: {<<: *build, target: controller}
    command: [edgesteer, controller, --config, /etc/edgesteer/controller.toml, "--solver=${SOLVER:-}"]
    networks: [wan, dashboard]
    ports: ["127.0.0.1:${DASHBOARD_PORT:-8080}:8080"]
    volumes: ["./settings/controller.toml:/etc/edgesteer/controller.toml:ro,z", "controller:/var/lib/edgesteer"]
    depends_on: [broker]
    healthcheck:
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/8080 && printf \"GET /ready HTTP/1.0\\r\\nhost: localhost\\r\\n\\r\\n\" >&3 && grep -q \"^HTTP/1.. 200\" <&3"]
      interval: 10s
      timeout: 5s
      start_period: 10m

  # Docker's socket is root on the host, so no agent gets it. They get this view, which allows two read-only calls.
  # It starts as root only to join the socket's group, whose number differs from host to host.
  docker-view:
    <<: *confined
    build: {<<: *build, target: agent}
    user: root
    cap_add: [SETUID, SETGID]
    command:
      - sh
      - -c
      - exec setpriv --reuid 10001 --regid 10001 --groups "$$(stat -c %g /run/docker.sock)" haproxy -db -f /etc/edgesteer/docker-view.cfg
    stop_signal: SIGUSR1
    network_mode: none
    volumes:
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/run/docker.sock
      - ./settings/docker-view.cfg:/etc/edgesteer/docker-view.cfg:ro,z
      - docker-view:/run/docker-view
    healthcheck:
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/8000 && printf \"GET / HTTP/1.0\\r\\nhost: localhost\\r\\n\\r\\n\" >&3 && grep -q \"^HTTP/1.. 200\" <&3"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  locust:
    <<: *confined
    build: {<<: *build, target: load}
    command: [--autostart, --users, "4", --spawn-rate, "4", --only-summary, --exit-code-on-error, "0"]
    environment: {EDGESTEER_JOB: /etc/edgesteer/load.json}
    networks: [north, east, south, west]
    ports: ["127.0.0.1:${LOCUST_PORT:-8089}:8089"]
    volumes: ["./settings/load.json:/etc/edgesteer/load.json:ro,z"]
    depends_on:
      north: {condition: service_healthy}
      east: {condition: service_healthy}
      south: {condition: service_healthy}
      west: {condition: service_healthy}
    healthcheck:
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/8089 && printf \"GET /exceptions HTTP/1.0\\r\\nhost: localhost\\r\\n\\r\\n\" >&3 && grep -q \"^HTTP/1.. 200\" <&3"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  north:
    <<: *confined
    build: {<<: *build, target: agent}
    init: true
    stop_grace_period: 70s  # an agent lets requests finish, for up to its service's timeout
    networks: [wan, north]
    ports: ["127.0.0.1::8101"]
    volumes:
      - ./settings/north.toml:/etc/edgesteer/agent.toml:ro,z
      - north:/var/lib/edgesteer
      - docker-view:/run/docker-view:ro
    depends_on: [broker, docker-view, north-inspect]
    healthcheck:
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9101 && printf \"GET /.edgesteer/probe HTTP/1.0\\r\\nhost: localhost\\r\\n\\r\\n\" >&3 && grep -q \"^HTTP/1.. 200\" <&3"]
      interval: 10s
      timeout: 5s
      start_period: 2m

  north-inspect:
    <<: *confined
    build: {<<: *build, target: service}
    container_name: edgesteer-north-inspect
    command: [north, "10", 0.0.0.0]
    cpus: 0.16
    networks: [north]
    healthcheck:
      test: ["CMD", "bash", "-c", "</dev/tcp/127.0.0.1/7101"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  east:
    <<: *confined
    build: {<<: *build, target: agent}
    init: true
    stop_grace_period: 70s  # an agent lets requests finish, for up to its service's timeout
    networks: [wan, east]
    ports: ["127.0.0.1::8101"]
    volumes:
      - ./settings/east.toml:/etc/edgesteer/agent.toml:ro,z
      - east:/var/lib/edgesteer
      - docker-view:/run/docker-view:ro
    depends_on: [broker, docker-view, east-inspect]
    healthcheck:
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9101 && printf \"GET /.edgesteer/probe HTTP/1.0\\r\\nhost: localhost\\r\\n\\r\\n\" >&3 && grep -q \"^HTTP/1.. 200\" <&3"]
      interval: 10s
      timeout: 5s
      start_period: 2m

  east-inspect:
    <<: *confined
    build: {<<: *build, target: service}
    container_name: edgesteer-east-inspect
    command: [east, "10", 0.0.0.0]
    cpus: 0.24
    networks: [east]
    healthcheck:
      test: ["CMD", "bash", "-c", "</dev/tcp/127.0.0.1/7101"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  south:
    <<: *confined
    build: {<<: *build, target: agent}
    init: true
    stop_grace_period: 70s  # an agent lets requests finish, for up to its service's timeout
    networks: [wan, south]
    ports: ["127.0.0.1::8101"]
    volumes:
      - ./settings/south.toml:/etc/edgesteer/agent.toml:ro,z
      - south:/var/lib/edgesteer
      - docker-view:/run/docker-view:ro
    depends_on: [broker, docker-view, south-inspect]
    healthcheck:
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9101 && printf \"GET /.edgesteer/probe HTTP/1.0\\r\\nhost: localhost\\r\\n\\r\\n\" >&3 && grep -q \"^HTTP/1.. 200\" <&3"]
      interval: 10s
      timeout: 5s
      start_period: 2m

  south-inspect:
    <<: *confined
    build: {<<: *build, target: service}
    container_name: edgesteer-south-inspect
    command: [south, "10", 0.0.0.0]
    cpus: 0.32
    networks: [south]
    healthcheck:
      test: ["CMD", "bash", "-c", "</dev/tcp/127.0.0.1/7101"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  west:
    <<: *confined
    build: {<<: *build, target: agent}
    init: true
    stop_grace_period: 70s  # an agent lets requests finish, for up to its service's timeout
    networks: [wan, west]
    ports: ["127.0.0.1::8101"]
    volumes:
      - ./settings/west.toml:/etc/edgesteer/agent.toml:ro,z
      - west:/var/lib/edgesteer
      - docker-view:/run/docker-view:ro
    depends_on: [broker, docker-view, west-inspect]
    healthcheck:
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9101 && printf \"GET /.edgesteer/probe HTTP/1.0\\r\\nhost: localhost\\r\\n\\r\\n\" >&3 && grep -q \"^HTTP/1.. 200\" <&3"]
      interval: 10s
      timeout: 5s
      start_period: 2m

  west-inspect:
    <<: *confined
    build: {<<: *build, target: service}
    container_name: edgesteer-west-inspect
    command: [west, "10", 0.0.0.0]
    cpus: 0.28
    networks: [west]
    healthcheck:
      test: ["CMD", "bash", "-c", "</dev/tcp/127.0.0.1/7101"]
      interval: 10s
      timeout: 5s
      start_period: 60s

networks:
  wan: {internal: true}
  dashboard: {}
  north: {}
  east: {}
  south: {}
  west: {}

volumes:
  controller: {}
  docker-view: {}
  north: {}
  east: {}
  south: {}
  west: {}
