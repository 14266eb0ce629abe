# Prometheus alert rules. Name this file under `rule_files`; docs/monitoring.md says what to do about each alert.
groups:
  - name: edgesteer
    rules:
      - alert: EdgesteerSiteSilent
        # Any one controller that hears the site will do. With no broker, EdgesteerControllerNotReady names the cause.
        expr: |
          max by (site) (edgesteer_site_reporting and on (job, instance) edgesteer_broker_connected == 1) == 0
          unless on (site) edgesteer_site_drained == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The agent at {{ $labels.site }} is not heard"

      - alert: EdgesteerPlanNotApplied
        expr: max by (service, site) (edgesteer_site_plan_applied) == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The proxy at {{ $labels.site }} does not follow the plan for {{ $labels.service }}"

      - alert: EdgesteerOverBudget
        # The flag clears when a period ends, so a short period needs the mean. In shadow it is only a prediction.
        expr: |
          max by (service) (
            avg_over_time(edgesteer_budget_exceeded[5m])
            and on (job, instance, service) edgesteer_leading == 1
            unless on (job, instance, service) edgesteer_mode{mode="shadow"} == 1
          ) > 0.2
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.service }} is over its budget"

      - alert: EdgesteerSlotMissed
        expr: |
          increase(edgesteer_missed_slots_total[5m]) > 0
          or (edgesteer_slot_age_seconds > 2 * edgesteer_slot_seconds + 10 and edgesteer_ready == 1)
        labels:
          severity: warning
        annotations:
          summary: "The controller at {{ $labels.instance }} misses slots"

      - alert: EdgesteerRequestsFail
        expr: |
          max by (service, site) (
            avg_over_time(edgesteer_site_failed_per_second[2m])
            / (avg_over_time(edgesteer_site_arrivals_per_second[2m]) > 0)
          ) > 0.01
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Over 1% of the requests for {{ $labels.service }} at {{ $labels.site }} fail"

      - alert: EdgesteerServiceDown
        expr: max by (service, site) (edgesteer_site_status{status=~"down|failing"})
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.service }} at {{ $labels.site }} is down or answers with errors"

      - alert: EdgesteerControllerNotReady
        expr: edgesteer_ready == 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: "The controller at {{ $labels.instance }} has no broker, or no solver yet"

      - alert: EdgesteerControllerMissing
        expr: absent(edgesteer_ready)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: No controller answers Prometheus

      - alert: EdgesteerCannotSave
        expr: edgesteer_storage_ok == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The controller at {{ $labels.instance }} cannot write {{ $labels.file }}"

      - alert: EdgesteerAgentInFallback
        expr: edgesteer_agent_state{state="fallback"} == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The agent at {{ $labels.site }} gets no plans for {{ $labels.service }}"
