# promtool test rules alerts.test.yaml
# Each alert is quiet at the first time, and fires at the second.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="plugmirror"}', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: PlugmirrorDown, eval_time: 12m}
      - alertname: PlugmirrorDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: plugmirror}
            exp_annotations: {summary: "A replica does not answer its scrape."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_requests_total{job="plugmirror",status="2xx"}', values: 0+100x60}
      - {series: 'plugmirror_requests_total{job="plugmirror",status="5xx"}', values: 0+1x25 25+20x35}
    alert_rule_test:
      - {alertname: PlugmirrorFailingRequests, eval_time: 25m}
      - alertname: PlugmirrorFailingRequests
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: critical, job: plugmirror}
            exp_annotations: {summary: "Over 5% of requests fail. The status page has the reasons."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_verification_failures_total{job="plugmirror",upstream="a"}', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: PlugmirrorVerificationFailed, eval_time: 9m}
      - alertname: PlugmirrorVerificationFailed
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror, upstream: a}
            exp_annotations: {summary: "A download failed its digest or signature, and was refused."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_rereleases_total{job="plugmirror",upstream="a"}', values: 0x10 1x100}
    alert_rule_test:
      - {alertname: PlugmirrorRerelease, eval_time: 9m}
      - alertname: PlugmirrorRerelease
        eval_time: 100m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror, upstream: a}
            exp_annotations: {summary: "Upstream changed a held version. Find out why before you purge it."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_rerelease_alarms{job="plugmirror",upstream="a"}', values: 1x600 0x10}
    alert_rule_test:
      - alertname: PlugmirrorRerelease
        eval_time: 600m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror, upstream: a}
            exp_annotations: {summary: "Upstream changed a held version. Find out why before you purge it."}
      - {alertname: PlugmirrorRerelease, eval_time: 605m}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_upstream_up{job="plugmirror",upstream="a"}', values: 0x80}
      - {series: 'plugmirror_upstream_requests_total{job="plugmirror",upstream="a",outcome="failed"}', values: 0 1x40 1+1x40}
    alert_rule_test:
      - {alertname: PlugmirrorUpstreamDown, eval_time: 40m}
      - alertname: PlugmirrorUpstreamDown
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror, upstream: a}
            exp_annotations: {summary: "An upstream is failing, so only what is held can be served."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_store_up{job="plugmirror"}', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: PlugmirrorBucketUnreachable, eval_time: 12m}
      - alertname: PlugmirrorBucketUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: plugmirror}
            exp_annotations: {summary: "A replica cannot reach its bucket, or enforce pins that it has not read."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_store_writable{job="plugmirror"}', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: PlugmirrorStoreNotWritable, eval_time: 12m}
      - alertname: PlugmirrorStoreNotWritable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: plugmirror}
            exp_annotations: {summary: "A replica's disk is full, read-only or partly another user's. Its status page says which."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_store_errors_total{job="plugmirror"}', values: 0+1x30}
      - {series: 'plugmirror_store_up{job="plugmirror"}', values: 0x10 1x20}
    alert_rule_test:
      - {alertname: PlugmirrorStoreErrors, eval_time: 9m}
      - alertname: PlugmirrorStoreErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror}
            exp_annotations: {summary: "The store failed or was damaged. Check the disk, and run plugmirror verify."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_store_size_bytes{job="plugmirror"}', values: 200x160}
      - {series: 'plugmirror_store_max_size_bytes{job="plugmirror"}', values: 0x70 100x90}
    alert_rule_test:
      - {alertname: PlugmirrorStoreOverCap, eval_time: 69m}
      - alertname: PlugmirrorStoreOverCap
        eval_time: 140m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror}
            exp_annotations: {summary: "Prefetched or imported files keep the store above store.max_size."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_certificate_expiry_timestamp_seconds{job="plugmirror"}', values: 0x5 1211400x60}
    alert_rule_test:
      - {alertname: PlugmirrorCertificateExpiring, eval_time: 4m}
      - alertname: PlugmirrorCertificateExpiring
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror}
            exp_annotations: {summary: "The HTTPS certificate expires within 14 days."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_config_valid{job="plugmirror"}', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: PlugmirrorBadConfiguration, eval_time: 12m}
      - alertname: PlugmirrorBadConfiguration
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror}
            exp_annotations: {summary: "The configuration file is bad. The old one is in force, but a restart would fail."}
  - interval: 1m
    input_series:
      - {series: 'up{job="plugmirror"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: PlugmirrorAbsent, eval_time: 12m}
      - alertname: PlugmirrorAbsent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: plugmirror}
            exp_annotations: {summary: "No replica is being scraped."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_downloads_total{job="plugmirror",outcome="served"}', values: 0+100x25 2500x35}
      - {series: 'plugmirror_downloads_total{job="plugmirror",outcome="cut"}', values: 0+1x25 25+20x35}
    alert_rule_test:
      - {alertname: PlugmirrorDownloadsCut, eval_time: 25m}
      - alertname: PlugmirrorDownloadsCut
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: critical, job: plugmirror}
            exp_annotations: {summary: "Over 5% of downloads are cut short. The audit log has the reasons."}
  - interval: 1m
    input_series:
      - {series: 'plugmirror_log_lines_dropped_total{job="plugmirror",log="audit"}', values: 0x10 5x10}
    alert_rule_test:
      - {alertname: PlugmirrorAuditLinesDropped, eval_time: 9m}
      - alertname: PlugmirrorAuditLinesDropped
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: plugmirror, log: audit}
            exp_annotations: {summary: "Audit lines are being dropped. Check what reads the mirror's standard error."}
