# In each case two areas have the same names, and only North has the trouble. Samples are a minute apart.
rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: TunegateRestoreFailing
    interval: 1m
    input_series:
      - series: tunegate_restore_failing{site="North", unit="rig"}
        values: 0 1 0
      - series: tunegate_restore_failing{site="South", unit="rig"}
        values: 0 0 0
    alert_rule_test:
      - {alertname: TunegateRestoreFailing, eval_time: 0m, exp_alerts: []}
      - {alertname: TunegateRestoreFailing, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count without (alertname, alertstate) (ALERTS{alertname="TunegateRestoreFailing", alertstate="firing"})
        eval_time: 1m
        exp_samples:
          - {labels: '{site="North", unit="rig", severity="critical"}', value: 1}

  - name: TunegateAuditFailing
    interval: 1m
    input_series:
      - series: tunegate_audit_failing{site="North"}
        values: 0 1 0
      - series: tunegate_audit_failing{site="South"}
        values: 0 0 0
    alert_rule_test:
      - {alertname: TunegateAuditFailing, eval_time: 0m, exp_alerts: []}
      - {alertname: TunegateAuditFailing, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count without (alertname, alertstate) (ALERTS{alertname="TunegateAuditFailing", alertstate="firing"})
        eval_time: 1m
        exp_samples:
          - {labels: '{site="North", severity="critical"}', value: 1}

  - name: TunegateDown
    interval: 1m
    input_series:
      - series: up{job="tunegate", instance="north"}
        values: 1 0x20
      - series: tunegate_build_info{job="tunegate", instance="north", site="North"}
        values: 1 stale
      - series: up{job="tunegate", instance="south"}
        values: 1x9 0 1x10
      - series: tunegate_build_info{job="tunegate", instance="south", site="South"}
        values: 1x9 stale 1x10
      - series: up{job="tunegate", instance="never-seen"}
        values: _ 0x20
      - series: up{job="other", instance="other"}
        values: 0x21
    alert_rule_test:
      - {alertname: TunegateDown, eval_time: 1m, exp_alerts: []}
    promql_expr_test:
      - expr: count without (alertname, alertstate) (ALERTS{alertname="TunegateDown", alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{job="tunegate", instance="north", site="North", severity="critical"}', value: 1}
          - {labels: '{job="tunegate", instance="never-seen", severity="critical"}', value: 1}

  - name: TunegateLinkLost
    interval: 1m
    input_series:
      - series: tunegate_link_up{site="North", connection="dcs"}
        values: 1 0 0 1
      - series: tunegate_link_up{site="South", connection="dcs"}
        values: 1 1 0 1
    alert_rule_test:
      - {alertname: TunegateLinkLost, eval_time: 1m, exp_alerts: []}
      - {alertname: TunegateLinkLost, eval_time: 3m, exp_alerts: []}
    promql_expr_test:
      - expr: count without (alertname, alertstate) (ALERTS{alertname="TunegateLinkLost", alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{site="North", connection="dcs", severity="warning"}', value: 1}

  - name: TunegateGuardTripped
    interval: 1m
    input_series:
      - series: tunegate_guard_trips_total{site="North", unit="rig"}
        values: 0 0 1x20
      - series: tunegate_guard_trips_total{site="South", unit="rig"}
        values: 3 3 0x20
    alert_rule_test:
      - {alertname: TunegateGuardTripped, eval_time: 1m, exp_alerts: []}
      - {alertname: TunegateGuardTripped, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - expr: count without (alertname, alertstate) (ALERTS{alertname="TunegateGuardTripped", alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{site="North", unit="rig", severity="warning"}', value: 1}

  - name: TunegateApprovalWaiting
    interval: 1m
    input_series:
      - series: tunegate_waiting_since_timestamp_seconds{site="North", unit="rig"}
        values: 0x7 stale
      - series: tunegate_waiting_since_timestamp_seconds{site="South", unit="rig"}
        values: 0x3 stale
    alert_rule_test:
      - {alertname: TunegateApprovalWaiting, eval_time: 4m, exp_alerts: []}
      - {alertname: TunegateApprovalWaiting, eval_time: 8m, exp_alerts: []}
    promql_expr_test:
      - expr: count without (alertname, alertstate) (ALERTS{alertname="TunegateApprovalWaiting", alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - {labels: '{site="North", unit="rig", severity="info"}', value: 1}

  - name: TunegateLoopDegraded
    interval: 1m
    input_series:
      - series: tunegate_loop_verdict{site="North", unit="rig", loop="flow", verdict="oscillating"}
        values: 1x14 stale
      - series: tunegate_loop_verdict{site="North", unit="rig", loop="flow", verdict="sticky"}
        values: _x15 1x20
      - series: tunegate_loop_verdict{site="South", unit="rig", loop="flow", verdict="healthy"}
        values: 1x35
    alert_rule_test:
      - {alertname: TunegateLoopDegraded, eval_time: 29m, exp_alerts: []}
    promql_expr_test:
      - expr: count without (alertname, alertstate) (ALERTS{alertname="TunegateLoopDegraded", alertstate="firing"})
        eval_time: 31m
        exp_samples:
          - {labels: '{site="North", unit="rig", loop="flow", severity="info"}', value: 1}
