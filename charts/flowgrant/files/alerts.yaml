# A Prometheus rule file. The chart puts the release's own labels in place of job="flowgrant".
groups:
  - name: flowgrant
    rules:
      - alert: FlowgrantNoLeader
        expr: absent(flowgrant_leader{job="flowgrant"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No flowgrant replica is leading, so nothing is granted, revoked or expired.
      - alert: FlowgrantRevocationStuck
        expr: max by (engine) (flowgrant_resources_revoking{job="flowgrant"}) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Access that should be gone may still be in force in {{ $labels.engine }}."
      - alert: FlowgrantEngineDown
        expr: max by (engine) (flowgrant_engine_up{job="flowgrant"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Engine {{ $labels.engine }} cannot be read, or its credentials lack a right."
      - alert: FlowgrantScanOverdue
        expr: |
          max by (engine) (flowgrant_engine_scan_age_seconds{job="flowgrant"})
            > 3 * max by (engine) (flowgrant_engine_scan_interval_seconds{job="flowgrant"} > 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Engine {{ $labels.engine }} has had no good scan for three intervals, so drift goes unseen."
      - alert: FlowgrantThrottled
        expr: sum by (engine) (rate(flowgrant_engine_calls_total{job="flowgrant", outcome="throttled"}[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Engine {{ $labels.engine }} keeps answering 429. Lower its requestsPerMinute."
      - alert: FlowgrantResourcesStalled
        expr: |
          sum by (engine, reason) (
            flowgrant_resources{job="flowgrant", reason=~"InvalidSpec|RoleCycle|Forbidden|Unsupported|Conflict"}
          ) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Resources of {{ $labels.engine }} are refused as {{ $labels.reason }}, and need an edit."
      - alert: FlowgrantConsentMissing
        expr: max by (engine) (flowgrant_resources_missing_consent{job="flowgrant"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Workflows in {{ $labels.engine }} require more than their actor holds and has consented to."
      - alert: FlowgrantDrifted
        expr: max by (engine) (flowgrant_resources_drifted{job="flowgrant"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Engine {{ $labels.engine }} differs from what is declared, and is not being corrected."
      - alert: FlowgrantDriftCorrected
        expr: sum by (engine) (increase(flowgrant_drift_corrections_total{job="flowgrant"}[15m])) > 0
        labels: {severity: info}
        annotations:
          summary: "Access was changed by hand in {{ $labels.engine }}, and has been set back."
      - alert: FlowgrantReferenceNotFound
        expr: sum by (engine) (flowgrant_resources{job="flowgrant", reason="ReferenceNotFound"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Resources of {{ $labels.engine }} name something that is not there. A workflow that was uploaded again may be open."
      - alert: FlowgrantUnmanagedAccess
        expr: sum by (engine) (max by (engine, kind) (flowgrant_engine_unmanaged{job="flowgrant"})) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Engine {{ $labels.engine }} has role holders, keys or open workflows that Git does not name."
      - alert: FlowgrantUnmanagedAccessGrew
        expr: |
          max by (engine, kind) (flowgrant_engine_unmanaged{job="flowgrant"})
            > max by (engine, kind) (min_over_time(flowgrant_engine_unmanaged{job="flowgrant"}[1h]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Access was added outside Git in {{ $labels.engine }}. The Engine's status.unmanaged lists it."
