# Scrape /_proxy/metrics on the admin listener, as the job "masv-proxy".
groups:
  - name: masv-proxy
    rules:
      - alert: MasvProxyDown
        expr: up{job="masv-proxy"} == 0 or absent(up{job="masv-proxy"}) or masv_proxy_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The proxy is down or has no target left, or no credential has worked yet. See its log.
      - alert: MasvProxyCredentialRejected
        expr: masv_proxy_credential_working == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: MASV rejects the credential of the account {{ $labels.account }}. Run masv-proxy check.
      - alert: MasvProxyManyErrors
        expr: >-
          sum by (instance) (rate(masv_proxy_replies_total{class="5xx"}[5m]))
          / sum by (instance) (rate(masv_proxy_replies_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5 % of calls fail. masv_proxy_errors_total gives the reasons.
      - alert: MasvProxyStoreFailing
        expr: masv_proxy_store_pending_writes > 0 or increase(masv_proxy_store_errors_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The store is failing, so uploads with a key are refused, and each replica counts quotas alone.
      - alert: MasvProxyReloadFailed
        expr: masv_proxy_settings_current == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The changed settings or secrets are not in use, and a restart would fail or use a wrong secret. See the log.
      # Shorten the time if your certificates are renewed later than 14 days before they expire.
      - alert: MasvProxyCertificateExpiring
        expr: masv_proxy_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The certificate {{ $labels.subject }} in {{ $labels.setting }} has under 14 days left. Renew it.
      # The metric follows the last caller, so the hour covers a client whose machines have different certificates.
      - alert: MasvProxyClientCertificateExpiring
        expr: min_over_time(masv_proxy_client_certificate_expiry_timestamp_seconds[1h]) - time() < 14 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A certificate of the client {{ $labels.client }} has under 14 days left. Renew it.
      - alert: MasvProxyAuditLogFailing
        expr: increase(masv_proxy_audit_errors_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Lines of the audit log could not be written. The proxy's log has them, and the cause.
      - alert: MasvProxyQuotaNearlySpent
        expr: masv_proxy_download_quota_used_bytes / masv_proxy_download_quota_bytes > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The client {{ $labels.client }} has used over 90 % of its download_quota. Run masv-proxy usage.
      - alert: MasvProxyUploadsFailing
        expr: increase(masv_proxy_file_transfers_total{direction="upload",outcome="failed"}[15m]) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 10 uploads have failed in 15 minutes. The status page and the log give the reasons.
