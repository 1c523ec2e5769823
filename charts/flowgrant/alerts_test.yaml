# For `promtool test rules`. Each alert must wait out its delay, fire for the Engine in trouble, and spare the other.
rule_files: [files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a standby alone is no leader
    interval: 1m
    input_series:
      - {series: 'flowgrant_leader{job="flowgrant", pod="a"}', values: 1x10 stale}
      - {series: 'flowgrant_leader{job="flowgrant", pod="b"}', values: 0x30}
      - {series: 'flowgrant_leader{job="another-shard", pod="c"}', values: 1x30}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, engine) (ALERTS{alertstate="firing"})', eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 17m
        exp_samples: [{labels: '{alertname="FlowgrantNoLeader"}', value: 1}]

  - name: one Engine has every fault
    interval: 1m
    input_series:
      - {series: 'flowgrant_leader{job="flowgrant"}', values: 1x40}
      - {series: 'flowgrant_resources_revoking{job="flowgrant", engine="bad"}', values: 1x40}
      - {series: 'flowgrant_resources_revoking{job="flowgrant", engine="good"}', values: 0x5 1x3 0x30}
      - {series: 'flowgrant_engine_up{job="flowgrant", engine="bad"}', values: 0x40}
      - {series: 'flowgrant_engine_up{job="flowgrant", engine="good"}', values: 1x40}
      - {series: 'flowgrant_engine_scan_age_seconds{job="flowgrant", engine="bad"}', values: 0+60x40}
      - {series: 'flowgrant_engine_scan_age_seconds{job="flowgrant", engine="good"}', values: 290x40}
      - {series: 'flowgrant_engine_scan_interval_seconds{job="flowgrant", engine="bad"}', values: 300x40}
      - {series: 'flowgrant_engine_scan_interval_seconds{job="flowgrant", engine="good"}', values: 300x40}
      - {series: 'flowgrant_engine_calls_total{job="flowgrant", engine="bad", outcome="throttled"}', values: 0+1x40}
      - {series: 'flowgrant_engine_calls_total{job="flowgrant", engine="good", outcome="success"}', values: 0+9x40}
      - {series: 'flowgrant_resources{job="flowgrant", engine="bad", reason="Forbidden"}', values: 1x40}
      - {series: 'flowgrant_resources{job="flowgrant", engine="good", reason="Reconciled"}', values: 9x40}
      - {series: 'flowgrant_resources{job="flowgrant", engine="bad", reason="ReferenceNotFound"}', values: 1x40}
      - {series: 'flowgrant_engine_unmanaged{job="flowgrant", engine="bad", kind="Key"}', values: 1x25 2x14}
      - {series: 'flowgrant_engine_unmanaged{job="flowgrant", engine="good", kind="Key"}', values: 0x5 1x2 0x32}
      - {series: 'flowgrant_resources_missing_consent{job="flowgrant", engine="bad"}', values: 1x40}
      - {series: 'flowgrant_resources_missing_consent{job="flowgrant", engine="good"}', values: 0x40}
      - {series: 'flowgrant_resources_drifted{job="flowgrant", engine="bad"}', values: 1x40}
      - {series: 'flowgrant_resources_drifted{job="flowgrant", engine="good"}', values: 0x40}
      - {series: 'flowgrant_drift_corrections_total{job="flowgrant", engine="bad"}', values: 0x30 1x9}
      - {series: 'flowgrant_drift_corrections_total{job="flowgrant", engine="good"}', values: 4x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="FlowgrantRevocationStuck", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantEngineDown", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantConsentMissing", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantUnmanagedAccess", engine="bad"}', value: 1}
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="FlowgrantRevocationStuck", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantEngineDown", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantConsentMissing", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantUnmanagedAccess", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantScanOverdue", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantThrottled", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantResourcesStalled", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantDrifted", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantDriftCorrected", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantUnmanagedAccessGrew", engine="bad"}', value: 1}
          - {labels: '{alertname="FlowgrantReferenceNotFound", engine="bad"}', value: 1}
