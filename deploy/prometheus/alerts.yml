groups:
  - name: tunegate
    rules:
      # `up`, with the site that the gateway last reported. One that has not answered for a week has no site.
      - record: tunegate:up
        expr: |
          up{job="tunegate"} * on (instance) group_left (site)
            topk by (instance) (1, tunegate_build_info or on (instance) last_over_time(tunegate_build_info[7d]))
          or on (instance) up{job="tunegate"}

      - alert: TunegateRestoreFailing
        expr: tunegate_restore_failing == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.site }}: unit {{ $labels.unit }} is not back on its original settings"
          action: >-
            Tell the board operator now. The console gives the cause. If the gateway is still trying, leave it running
            and mend the cause. Otherwise check the listed values at the controller, and acknowledge.

      - alert: TunegateAuditFailing
        expr: tunegate_audit_failing == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.site }}: the audit log cannot be written"
          action: >-
            Check the space and permissions of the state folder. Until then the gateway changes nothing, except to
            restore. Do not restart it first, since it holds the deferred entries in memory.

      - alert: TunegateDown
        expr: tunegate:up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ with $labels.site }}{{ . }}: {{ end }}the gateway at {{ $labels.instance }} does not answer"
          action: >-
            Check the service, the network and the certificate. If a session was running, check the unit's settings
            and modes at the controller. A restarted gateway restores them before anything else.

      - alert: TunegateLinkLost
        expr: tunegate_link_up == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.site }}: connection {{ $labels.connection }} is down"
          action: >-
            The console and the daemon's log give the cause. Check the controller's server, the network and the
            login. The gateway reconnects by itself.

      - alert: TunegateGuardTripped
        expr: increase(tunegate_guard_trips_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.site }}: a guard tripped on unit {{ $labels.unit }}"
          action: >-
            Check that the unit has settled, and read the cause in the audit log. The session may be going on with
            other settings; stop it if the plant is upset.

      # A plan expires after 15 minutes by default, which leaves 10 to act.
      - alert: TunegateApprovalWaiting
        expr: time() - tunegate_waiting_since_timestamp_seconds > 5 * 60
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.site }}: a plan or proposal for unit {{ $labels.unit }} waits for a decision"
          action: Have an operator read it in the console, and approve, accept or reject it.

      # Without the verdict, so that going from one bad verdict to another does not start the wait again.
      - alert: TunegateLoopDegraded
        expr: max without (verdict) (tunegate_loop_verdict{verdict=~"sluggish|oscillating|sticky|saturated"})
        for: 30m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.site }}: loop {{ $labels.loop }} of unit {{ $labels.unit }} controls badly"
          action: >-
            Read the advice under Loop health in the console. Retuning can help a sluggish or oscillating loop, but
            not a sticky or saturated valve.
