# A mirror with its dashboard: docker compose --file deploy/compose/compose.yaml up
name: plugmirror
services:
  mirror:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    command: [serve, --config, /etc/plugmirror/plugmirror.yaml]
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 40s
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9090:9090"]
    volumes:
      - ./plugmirror.yaml:/etc/plugmirror/plugmirror.yaml:ro
      - store:/var/lib/plugmirror
  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../../dashboards/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/plugmirror.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana-datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ../../dashboards/plugmirror.json:/etc/dashboards/plugmirror.json:ro
volumes:
  store:
  prometheus:
