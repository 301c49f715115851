# One site's deployments, for your own Prefect server and work pool: see docs/operating.md.
# `fairfeeder serve` registers the same ones by itself and does not read this file.
name: fairfeeder

# Edit these. The times must agree with the site file.
definitions:
  name: &name my-site
  site: &site /srv/fairfeeder/my-site  # the site's folder, as the worker sees it
  timezone: &timezone Europe/Berlin
  gate_closure: &gate_closure "0 14 * * *"  # schedule.gate_closure
  settlement: &settlement "0 6 * * *"  # schedule.settlement
  intervals: &intervals "0 * * * *"  # each interval's start in UTC; "0,15,30,45 * * * *" for 15 minutes

  shared: &shared
    name: *name
    tags: [fairfeeder, *name]
    parameters:
      site: *site
    work_pool:
      name: fairfeeder
      job_variables:
        env:  # Prefect's telemetry. Secrets belong in the worker's environment, not here.
          DO_NOT_TRACK: "1"
          PREFECT_SERVER_ANALYTICS_ENABLED: "false"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"

# No code is fetched: fairfeeder is installed beside the worker.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: *site

deployments:
  - <<: *shared
    entrypoint: fairfeeder.deployments.entrypoints.day_ahead
    schedules:
      - {slug: day-ahead, cron: *gate_closure, timezone: *timezone}

  # Remove these three for a site with no [measurements].
  - <<: *shared
    entrypoint: fairfeeder.deployments.entrypoints.monitor
    schedules:
      - {slug: monitor, cron: *intervals, timezone: UTC}

  - <<: *shared
    entrypoint: fairfeeder.deployments.entrypoints.real_time
    triggers:
      - type: event
        expect: [fairfeeder.deviation]
        match:
          prefect.resource.name: *name
        parameters:
          at: "{{ event.payload.at }}"

  - <<: *shared
    entrypoint: fairfeeder.deployments.entrypoints.settlement
    schedules:
      - {slug: settlement, cron: *settlement, timezone: *timezone}

  - <<: *shared
    entrypoint: fairfeeder.deployments.entrypoints.catch_up
    schedules:
      - {slug: catch-up, cron: "37 * * * *", timezone: UTC}

  - <<: *shared
    entrypoint: fairfeeder.deployments.entrypoints.backtest
    concurrency_limit: 1
