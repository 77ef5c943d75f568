# The simulator, and a daemon without TLS, listen only on loopback. So all four services use the host's network,
# and each binds to 127.0.0.1.
x-service: &service
  network_mode: host
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-tunegate: &tunegate
  <<: *service
  image: tunegate
  init: true
  read_only: true
  tmpfs: [/tmp]

services:
  simulator:
    <<: *tunegate
    build: ..
    command: [sim, /etc/tunegate/site.toml]
    healthcheck:
      disable: true
    volumes:
      - ../config/utilities.toml:/etc/tunegate/site.toml:ro
      - simulator:/var/lib/tunegate

  gateway:
    <<: *tunegate
    # Services stop in reverse order, so the simulator is still there while the gateway restores.
    depends_on: [simulator]
    stop_grace_period: 10m
    volumes:
      - ../config/utilities.toml:/etc/tunegate/site.toml:ro
      - state:/var/lib/tunegate

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    depends_on: [prometheus]
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the Grafana user admin}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  state:
  simulator:
  prometheus:
  grafana:
