# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'masv_proxy_ready{instance="bad"}', values: 0x20 }
      - { series: 'masv_proxy_ready{instance="good"}', values: 1x20 }
      - { series: 'masv_proxy_credential_working{instance="bad"}', values: 0x20 }
      - { series: 'masv_proxy_credential_working{instance="good"}', values: 1x20 }
      - { series: 'masv_proxy_requests_total{instance="bad",status="502"}', values: 0+10x20 }
      - { series: 'masv_proxy_requests_total{instance="good",status="502"}', values: 0+1x20 }
      - { series: 'masv_proxy_requests_total{instance="good",status="200"}', values: 0+100x20 }
      - { series: 'masv_proxy_store_errors_total{instance="bad"}', values: 0+60x20 }
      - { series: 'masv_proxy_store_errors_total{instance="good"}', values: 3x20 }
      - { series: 'masv_proxy_settings_current{instance="bad"}', values: 0x20 }
      - { series: 'masv_proxy_settings_current{instance="good"}', values: 1x20 }
      - { series: 'masv_proxy_download_quota_bytes{instance="bad"}', values: 100x20 }
      - { series: 'masv_proxy_download_quota_bytes{instance="good"}', values: 100x20 }
      - { series: 'masv_proxy_download_quota_used_bytes{instance="bad"}', values: 91x20 }
      - { series: 'masv_proxy_download_quota_used_bytes{instance="good"}', values: 89x20 }
      - { series: 'masv_proxy_file_transfers_total{instance="bad",direction="upload",outcome="failed"}', values: 0+2x20 }
      - { series: 'masv_proxy_file_transfers_total{instance="good",direction="upload",outcome="failed"}', values: 3x20 }
      # The test's clock starts at 0, so these expire in 13 and 15 days.
      - { series: 'masv_proxy_certificate_expiry_timestamp_seconds{instance="bad"}', values: 1123200x20 }
      - { series: 'masv_proxy_certificate_expiry_timestamp_seconds{instance="good"}', values: 1296000x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{instance="bad"}', value: 8 }
