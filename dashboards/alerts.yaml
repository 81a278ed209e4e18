groups:
  - name: plugmirror
    rules:
      - alert: PlugmirrorDown
        expr: up{job="plugmirror"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "A replica does not answer its scrape."}
      - alert: PlugmirrorAbsent
        # When the last pod goes, so does its series, and no other rule has anything to look at.
        expr: absent(up{job="plugmirror"})
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No replica is being scraped."}
      - alert: PlugmirrorDownloadsCut
        # A download that is cut has had a 200 already, so it is no failing request.
        expr: |
          sum by (job) (rate(plugmirror_downloads_total{outcome="cut"}[10m]))
            / sum by (job) (rate(plugmirror_downloads_total[10m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "Over 5% of downloads are cut short. The audit log has the reasons."}
      - alert: PlugmirrorFailingRequests
        expr: |
          sum by (job) (rate(plugmirror_requests_total{status="5xx"}[10m]))
            / sum by (job) (rate(plugmirror_requests_total[10m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "Over 5% of requests fail. The status page has the reasons."}
      - alert: PlugmirrorVerificationFailed
        expr: sum by (job, upstream) (increase(plugmirror_verification_failures_total[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "A download failed its digest or signature, and was refused."}
      - alert: PlugmirrorRerelease
        # An alarm stands until its release is purged. A change that is accepted is only counted.
        expr: |
          max by (job, upstream) (plugmirror_rerelease_alarms) > 0
            or sum by (job, upstream) (increase(plugmirror_rereleases_total[6h])) > 0
        labels: {severity: warning}
        annotations: {summary: "Upstream changed a held version. Find out why before you purge it."}
      - alert: PlugmirrorUpstreamDown
        # One failure on a quiet upstream leaves the gauge at 0, so it must also be failing now.
        expr: |
          max by (job, upstream) (plugmirror_upstream_up) == 0
            and sum by (job, upstream) (increase(plugmirror_upstream_requests_total{outcome="failed"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "An upstream is failing, so only what is held can be served."}
      - alert: PlugmirrorBucketUnreachable
        expr: plugmirror_store_up == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "A replica cannot reach its bucket, or enforce pins that it has not read."}
      - alert: PlugmirrorStoreNotWritable
        expr: plugmirror_store_writable == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "A replica's disk is full, read-only or partly another user's. Its status page says which."}
      - alert: PlugmirrorStoreErrors
        expr: increase(plugmirror_store_errors_total[15m]) > 0 and plugmirror_store_up == 1
        labels: {severity: warning}
        annotations: {summary: "The store failed or was damaged. Check the disk, and run plugmirror verify."}
      - alert: PlugmirrorStoreOverCap
        expr: plugmirror_store_size_bytes > (plugmirror_store_max_size_bytes > 0)
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Prefetched or imported files keep the store above store.max_size."}
      - alert: PlugmirrorCertificateExpiring
        expr: (plugmirror_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        labels: {severity: warning}
        annotations: {summary: "The HTTPS certificate expires within 14 days."}
      - alert: PlugmirrorBadConfiguration
        expr: plugmirror_config_valid == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The configuration file is bad. The old one is in force, but a restart would fail."}
      - alert: PlugmirrorAuditLinesDropped
        expr: increase(plugmirror_log_lines_dropped_total{log="audit"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Audit lines are being dropped. Check what reads the mirror's standard error."}
