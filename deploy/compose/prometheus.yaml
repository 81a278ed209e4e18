global:
  scrape_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: plugmirror
    static_configs:
      - targets: ["mirror:9090"]
