# Run with: promtool test rules monitoring/alerts.test.yaml
rule_files: [alerts.yaml]

tests:
  - name: a silent site alerts, unless it is drained or another controller hears it
    interval: 1m
    input_series:
      - { series: 'edgesteer_broker_connected{instance="a"}', values: 1x9 }
      - { series: 'edgesteer_broker_connected{instance="b"}', values: 1x9 }
      - { series: 'edgesteer_site_reporting{instance="a", service="inspect", site="north"}', values: 1 1 0+0x7 }
      - { series: 'edgesteer_site_reporting{instance="a", service="inspect", site="south"}', values: 0+0x9 }
      - { series: 'edgesteer_site_drained{instance="a", service="inspect", site="south"}', values: 1x9 }
      - { series: 'edgesteer_site_reporting{instance="a", service="inspect", site="east"}', values: 0+0x9 }
      - { series: 'edgesteer_site_reporting{instance="b", service="inspect", site="east"}', values: 1x9 }
    alert_rule_test:
      - { eval_time: 2m, alertname: EdgesteerSiteSilent }
      - eval_time: 3m
        alertname: EdgesteerSiteSilent
        exp_alerts:
          - exp_labels: { severity: critical, site: north }
            exp_annotations: { summary: The agent at north is not heard }

  - name: a lost broker alerts once, not for every site
    interval: 1m
    input_series:
      - { series: 'edgesteer_broker_connected{instance="a"}', values: 0+0x9 }
      - { series: 'edgesteer_ready{instance="a"}', values: 0+0x9 }
      - { series: 'edgesteer_site_reporting{instance="a", service="inspect", site="north"}', values: 0+0x9 }
    alert_rule_test:
      - { eval_time: 5m, alertname: EdgesteerSiteSilent }
      - { eval_time: 5m, alertname: EdgesteerControllerMissing }
      - eval_time: 5m
        alertname: EdgesteerControllerNotReady
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "The controller at a has no broker, or no solver yet" }

  - name: a plan that stays unapplied alerts, and one that is late does not
    interval: 1m
    input_series:
      - { series: 'edgesteer_site_plan_applied{service="inspect", site="north"}', values: 1 0+0x8 }
      - { series: 'edgesteer_site_plan_applied{service="inspect", site="south"}', values: 1 1 1 0 1x5 }
    alert_rule_test:
      - eval_time: 3m
        alertname: EdgesteerPlanNotApplied
        exp_alerts:
          - exp_labels: { severity: warning, service: inspect, site: north }
            exp_annotations: { summary: The proxy at north does not follow the plan for inspect }

  - name: going over budget in each period alerts, but not in shadow
    interval: 1m
    input_series:
      - { series: 'edgesteer_budget_exceeded{service="inspect"}', values: 0 1 0 1 0 1 0 1 0 1 }
      - { series: 'edgesteer_budget_exceeded{service="trial"}', values: 1x9 }
      - { series: 'edgesteer_budget_exceeded{service="thrifty"}', values: 0+0x9 }
      - { series: 'edgesteer_mode{service="trial", mode="shadow"}', values: 1x9 }
      - { series: 'edgesteer_leading{service="inspect"}', values: 1x9 }
      - { series: 'edgesteer_leading{service="trial"}', values: 1x9 }
      - { series: 'edgesteer_leading{service="thrifty"}', values: 1x9 }
    alert_rule_test:
      - eval_time: 8m
        alertname: EdgesteerOverBudget
        exp_alerts:
          - exp_labels: { severity: warning, service: inspect }
            exp_annotations: { summary: inspect is over its budget }

  - name: a skipped slot and a loop that stands still both alert
    interval: 1m
    input_series:
      - { series: 'edgesteer_missed_slots_total{instance="late"}', values: 0 0 0 2x9 }
      - { series: 'edgesteer_missed_slots_total{instance="stuck"}', values: 0+0x12 }
      - { series: 'edgesteer_slot_age_seconds{instance="stuck"}', values: 0 0 0 60 0+0x8 }
      - { series: 'edgesteer_slot_seconds{instance="stuck"}', values: 1x12 }
      - { series: 'edgesteer_ready{instance="stuck"}', values: 1x12 }
    alert_rule_test:
      - { eval_time: 2m, alertname: EdgesteerSlotMissed }
      - eval_time: 3m
        alertname: EdgesteerSlotMissed
        exp_alerts:
          - exp_labels: { severity: warning, instance: late }
            exp_annotations: { summary: The controller at late misses slots }
          - exp_labels: { severity: warning, instance: stuck }
            exp_annotations: { summary: The controller at stuck misses slots }
      - { eval_time: 10m, alertname: EdgesteerSlotMissed }

  - name: failures alert by their share
    interval: 1m
    input_series:
      - { series: 'edgesteer_site_failed_per_second{service="inspect", site="north"}', values: 1x9 }
      - { series: 'edgesteer_site_arrivals_per_second{service="inspect", site="north"}', values: 10x9 }
      - { series: 'edgesteer_site_failed_per_second{service="inspect", site="south"}', values: 1x9 }
      - { series: 'edgesteer_site_arrivals_per_second{service="inspect", site="south"}', values: 1000x9 }
    alert_rule_test:
      - eval_time: 5m
        alertname: EdgesteerRequestsFail
        exp_alerts:
          - exp_labels: { severity: critical, service: inspect, site: north }
            exp_annotations: { summary: Over 1% of the requests for inspect at north fail }

  - name: a dead service, a full disk, a fallback and a missing controller alert
    interval: 1m
    input_series:
      - { series: 'edgesteer_site_status{service="inspect", site="north", status="down"}', values: 1x9 }
      - { series: 'edgesteer_site_status{service="inspect", site="south", status="drained"}', values: 1x9 }
      - { series: 'edgesteer_storage_ok{instance="a", file="history.db"}', values: 0+0x9 }
      - { series: 'edgesteer_agent_state{service="inspect", site="east", state="fallback"}', values: 1x9 }
    alert_rule_test:
      - eval_time: 5m
        alertname: EdgesteerServiceDown
        exp_alerts:
          - exp_labels: { severity: warning, service: inspect, site: north }
            exp_annotations: { summary: inspect at north is down or answers with errors }
      - eval_time: 5m
        alertname: EdgesteerCannotSave
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, file: history.db }
            exp_annotations: { summary: The controller at a cannot write history.db }
      - eval_time: 5m
        alertname: EdgesteerAgentInFallback
        exp_alerts:
          - exp_labels: { severity: warning, service: inspect, site: east, state: fallback }
            exp_annotations: { summary: The agent at east gets no plans for inspect }
      - eval_time: 5m
        alertname: EdgesteerControllerMissing
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No controller answers Prometheus }
