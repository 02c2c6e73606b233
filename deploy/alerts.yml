# Prometheus alert rules for ussid. They assume that the scrape job is named ussid.
groups:
  - name: ussid
    rules:
      - alert: UssidDown
        expr: up{job="ussid"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: UssidNotReady
        expr: ussid_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is not ready: /readyz says why" }
      - alert: UssidLosingRecords
        expr: increase(ussid_dropped_total{kind=~"store|registration"}[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has no room for records or registrations" }
      - alert: UssidNotCrashSafe
        expr: ussid_checkpoints_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot write checkpoints, so a crash would lose open dialogues" }
      - alert: UssidDialoguesInDoubt
        expr: >
          sum by (route) (rate(ussid_dialogues_in_doubt_total[5m]))
          / sum by (route) (rate(ussid_dialogues_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "More than 5% of dialogues on {{ $labels.route }} end in doubt" }
      - alert: UssidEndEventsWaiting
        expr: ussid_end_events_waiting > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "An application does not take the end events of {{ $labels.instance }}" }
      - alert: UssidDialoguesFailing
        expr: >
          sum by (route) (rate(ussid_dialogues_total{outcome=~"backend-(failed|timeout|down)|unreachable"}[5m]))
          / sum by (route) (rate(ussid_dialogues_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "More than 5% of dialogues on {{ $labels.route }} fail" }
      - alert: UssidOverloaded
        expr: sum by (instance) (rate(ussid_dialogues_total{outcome="overloaded"}[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is refusing dialogues" }
      - alert: UssidBackendDown
        expr: ussid_backend_up == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The back end {{ $labels.backend }} is down or failing" }
      - alert: UssidBackendSlow
        expr: histogram_quantile(0.95, sum by (backend, le) (rate(ussid_backend_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The back end {{ $labels.backend }} is slow" }
      # With traffic_mode = "override", standby links are inactive. In that mode, alert on max by (instance).
      - alert: UssidLinkDown
        expr: ussid_link_up == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The M3UA link to {{ $labels.address }} is not active" }
      - alert: UssidEuseDown
        expr: ussid_euse_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is not connected to osmo-hlr" }
      - alert: UssidDatabaseAway
        expr: ussid_database_up == 0 or ussid_spool_bytes > 100e6
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "Writes on {{ $labels.instance }} wait in the spool" }
      - alert: UssidLogUnread
        expr: increase(ussid_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} drops log lines, because its standard error is not read" }
      - alert: UssidNotSharing
        expr: ussid_sharing_up == 0 and ussid_database_up == 1
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not hear of its peers' registrations" }
      - alert: UssidSpoolUnwritable
        expr: ussid_spool_writable == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The spool on {{ $labels.instance }} cannot be written, so a database outage would lose records" }
