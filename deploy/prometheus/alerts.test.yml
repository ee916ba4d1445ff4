# Run with `promtool test rules alerts.test.yml`. Time starts at 0, and series have a sample a minute.
rule_files:
  - alerts.yml

evaluation_interval: 1m

tests:
  - name: a fifth of requests fail
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="none", reason="mismatch"}
        values: 0+2x30
      - series: hookvet_requests_total{job="hookvet", instance="a", route="billing", outcome="rejected"}
        values: 0+2x30
      - series: hookvet_requests_total{job="hookvet", instance="a", route="billing", outcome="forwarded"}
        values: 0+8x30
    alert_rule_test:
      - alertname: HookvetVerificationFailureSpike
        eval_time: 5m
        exp_alerts: []
      - alertname: HookvetVerificationFailureSpike
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, severity: warning }
            exp_annotations:
              summary: Over 10% of requests to billing fail verification.
              description: Run `hookvet status` for the reason and its remedy. If the sender has a new secret, add it.

  - name: scanners and a small share of failures are no spike
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="none", reason="mismatch"}
        values: 0+2x30
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="none", reason="missing_header"}
        values: 0+90x30
      - series: hookvet_requests_total{job="hookvet", instance="a", route="billing", outcome="rejected"}
        values: 0+92x30
      - series: hookvet_requests_total{job="hookvet", instance="a", route="billing", outcome="forwarded"}
        values: 0+100x30
    alert_rule_test:
      - alertname: HookvetVerificationFailureSpike
        eval_time: 15m
        exp_alerts: []

  - name: a few failures on a quiet route are no spike
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="none", reason="mismatch"}
        values: 0x5 3x25
      - series: hookvet_requests_total{job="hookvet", instance="a", route="billing", outcome="rejected"}
        values: 0x5 3x25
    alert_rule_test:
      - alertname: HookvetVerificationFailureSpike
        eval_time: 14m
        exp_alerts: []

  - name: nothing verifies any more
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="none", reason="mismatch"}
        values: 0+1x40
      - series: hookvet_secret_matches_total{job="hookvet", instance="a", route="billing", secret="new"}
        values: 0+1x10 10x30
    alert_rule_test:
      - alertname: HookvetAllDeliveriesFailing
        eval_time: 15m
        exp_alerts: []
      - alertname: HookvetAllDeliveriesFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, severity: critical }
            exp_annotations:
              summary: Requests arrive at billing and none verifies.
              description: Run `hookvet status` for the reason. Compare the route's secret and scheme with the sender's, then have it redeliver.

  - name: an idle route is not failing
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="none", reason="mismatch"}
        values: 7x40
      - series: hookvet_secret_matches_total{job="hookvet", instance="a", route="billing", secret="new"}
        values: 9x40
    alert_rule_test:
      - alertname: HookvetAllDeliveriesFailing
        eval_time: 35m
        exp_alerts: []

  - name: one delivery with a retired secret fires at once, and clears
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="old", reason="retired_secret"}
        values: 0x4 1x30
      - series: process_start_time_seconds{job="hookvet", instance="a"}
        values: -3600x35
    alert_rule_test:
      - alertname: HookvetRetiredSecretInUse
        eval_time: 4m
        exp_alerts: []
      - alertname: HookvetRetiredSecretInUse
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, secret: old, severity: critical }
            exp_annotations:
              summary: Deliveries to billing are signed with the retired secret old.
              description: They are rejected. Run `hookvet secret restore billing old`, then switch the sender to the current secret.
      - alertname: HookvetRetiredSecretInUse
        eval_time: 25m
        exp_alerts: []

  - name: a retired secret is used before the first scrape
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="old", reason="retired_secret"}
        values: 1x30
      - series: process_start_time_seconds{job="hookvet", instance="a"}
        values: 0x30
    alert_rule_test:
      - alertname: HookvetRetiredSecretInUse
        eval_time: 0m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, secret: old, severity: critical }
            exp_annotations:
              summary: Deliveries to billing are signed with the retired secret old.
              description: They are rejected. Run `hookvet secret restore billing old`, then switch the sender to the current secret.
      - alertname: HookvetRetiredSecretInUse
        eval_time: 20m
        exp_alerts: []

  - name: one delivery with a revoked secret fires at once, and clears
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="old", reason="revoked_secret"}
        values: 0x4 1x30
      - series: process_start_time_seconds{job="hookvet", instance="a"}
        values: -3600x35
    alert_rule_test:
      - alertname: HookvetRevokedSecretInUse
        eval_time: 4m
        exp_alerts: []
      - alertname: HookvetRevokedSecretInUse
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, secret: old, severity: critical }
            exp_annotations:
              summary: Requests to billing are signed with the revoked secret old.
              description: They are rejected. Check their source in the log. Give the real sender the current secret; treat anyone else as holding a leaked one.
      - alertname: HookvetRevokedSecretInUse
        eval_time: 25m
        exp_alerts: []

  - name: a revoked secret is used before the first scrape
    interval: 1m
    input_series:
      - series: hookvet_verification_failures_total{job="hookvet", instance="a", route="billing", secret="old", reason="revoked_secret"}
        values: 1x30
      - series: process_start_time_seconds{job="hookvet", instance="a"}
        values: 0x30
    alert_rule_test:
      - alertname: HookvetRevokedSecretInUse
        eval_time: 0m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, secret: old, severity: critical }
            exp_annotations:
              summary: Requests to billing are signed with the revoked secret old.
              description: They are rejected. Check their source in the log. Give the real sender the current secret; treat anyone else as holding a leaked one.
      - alertname: HookvetRevokedSecretInUse
        eval_time: 20m
        exp_alerts: []

  - name: a needed secret comes within 12 hours of expiry, then the sender switches
    interval: 1m
    input_series:
      - series: hookvet_secret_expiry_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: 43500x30
      - series: hookvet_secret_state{job="hookvet", instance="a", route="billing", secret="old", state="overlapping"}
        values: 1x30
      - series: hookvet_secret_safe_to_retire{job="hookvet", instance="a", route="billing", secret="old"}
        values: 0x19 1x10
      - series: hookvet_secret_last_needed_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: 1+60x4 241x25
    alert_rule_test:
      - alertname: HookvetSecretExpiringWhileNeeded
        eval_time: 4m
        exp_alerts: []
      - alertname: HookvetSecretExpiringWhileNeeded
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, secret: old, severity: critical }
            exp_annotations:
              summary: Secret old of billing expires within 12 hours and the sender still needs it.
              description: Switch the sender to the current secret, or run `hookvet secret restore billing old`.
      - alertname: HookvetSecretExpiringWhileNeeded
        eval_time: 25m
        exp_alerts: []

  - name: a secret that was never needed may expire
    interval: 1m
    input_series:
      - series: hookvet_secret_expiry_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: 3600x30
      - series: hookvet_secret_state{job="hookvet", instance="a", route="billing", secret="old", state="overlapping"}
        values: 1x30
      - series: hookvet_secret_safe_to_retire{job="hookvet", instance="a", route="billing", secret="old"}
        values: 0x30
      - series: hookvet_secret_last_needed_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: 0x30
    alert_rule_test:
      - alertname: HookvetSecretExpiringWhileNeeded
        eval_time: 10m
        exp_alerts: []

  - name: a secret that has expired is no longer expiring
    interval: 1m
    input_series:
      - series: hookvet_secret_expiry_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: 60x30
      - series: hookvet_secret_state{job="hookvet", instance="a", route="billing", secret="old", state="overlapping"}
        values: 1 0x29
      - series: hookvet_secret_safe_to_retire{job="hookvet", instance="a", route="billing", secret="old"}
        values: 0x30
      - series: hookvet_secret_last_needed_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: 30x30
    alert_rule_test:
      - alertname: HookvetSecretExpiringWhileNeeded
        eval_time: 10m
        exp_alerts: []

  - name: the current secret comes within 7 days of expiry
    interval: 1m
    input_series:
      - series: hookvet_secret_expiry_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="new"}
        values: 605400x30
      - series: hookvet_secret_state{job="hookvet", instance="a", route="billing", secret="new", state="current"}
        values: 1x30
      - series: hookvet_secret_expiry_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: 3600x30
      - series: hookvet_secret_state{job="hookvet", instance="a", route="billing", secret="old", state="current"}
        values: 0x30
    alert_rule_test:
      - alertname: HookvetCurrentSecretExpiring
        eval_time: 9m
        exp_alerts: []
      - alertname: HookvetCurrentSecretExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, secret: new, severity: warning }
            exp_annotations:
              summary: The current secret new of billing expires within 7 days.
              description: Run `hookvet secret rotate billing` with a new secret, and switch the sender to it.

  - name: one replica loses its last secret
    interval: 1m
    input_series:
      - series: hookvet_usable_secrets{job="hookvet", instance="a", route="billing"}
        values: 1x5 0x10
      - series: hookvet_usable_secrets{job="hookvet", instance="b", route="billing"}
        values: 1x15
    alert_rule_test:
      - alertname: HookvetNoUsableSecret
        eval_time: 5m
        exp_alerts: []
      - alertname: HookvetNoUsableSecret
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, severity: critical }
            exp_annotations:
              summary: Route billing has no usable secret, so deliveries get 503.
              description: Run `hookvet secret add billing`, or put the secret back in its file or folder.

  - name: a secret passes 90 days, and is then retired
    interval: 1m
    input_series:
      - series: hookvet_secret_created_timestamp_seconds{job="hookvet", instance="a", route="billing", secret="old"}
        values: -7775400x30
      - series: hookvet_secret_state{job="hookvet", instance="a", route="billing", secret="old", state="current"}
        values: 1x24 0x5
      - series: hookvet_secret_state{job="hookvet", instance="a", route="billing", secret="old", state="retired"}
        values: 0x24 1x5
    alert_rule_test:
      - alertname: HookvetSecretTooOld
        eval_time: 9m
        exp_alerts: []
      - alertname: HookvetSecretTooOld
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, secret: old, severity: warning }
            exp_annotations:
              summary: Secret old of billing is over 90 days old and still accepted.
              description: Run `hookvet secret rotate billing` with a new secret, or retire this one if it has a successor.
      - alertname: HookvetSecretTooOld
        eval_time: 28m
        exp_alerts: []

  - name: one replica stays behind
    interval: 1m
    input_series:
      - series: hookvet_keyring_info{job="hookvet", instance="a", route="billing", fingerprint="aaaaaa"}
        values: 1x20
      - series: hookvet_keyring_info{job="hookvet", instance="b", route="billing", fingerprint="bbbbbb"}
        values: 1x20
    alert_rule_test:
      - alertname: HookvetReplicasDisagree
        eval_time: 5m
        exp_alerts: []
      - alertname: HookvetReplicasDisagree
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, severity: warning }
            exp_annotations:
              summary: Replicas accept different secrets for billing.
              description: Find the odd one with `hookvet status --from URL` for each, and check its mounts and log. Retire nothing until they agree.

  - name: a replica catches up, and another job is no replica
    interval: 1m
    input_series:
      - series: hookvet_keyring_info{job="hookvet", instance="a", route="billing", fingerprint="aaaaaa"}
        values: 1x20
      - series: hookvet_keyring_info{job="hookvet", instance="b", route="billing", fingerprint="bbbbbb"}
        values: 1x2 stale
      - series: hookvet_keyring_info{job="hookvet", instance="b", route="billing", fingerprint="aaaaaa"}
        values: _x3 1x17
      - series: hookvet_keyring_info{job="hookvet/shop/web", instance="c", route="billing", fingerprint="cccccc"}
        values: 1x20
    alert_rule_test:
      - alertname: HookvetReplicasDisagree
        eval_time: 15m
        exp_alerts: []

  - name: a source breaks briefly, then for good
    interval: 1m
    input_series:
      - series: hookvet_last_reload_successful{job="hookvet", instance="a"}
        values: 1 0 1x3 0x10
    alert_rule_test:
      - alertname: HookvetReloadFailing
        eval_time: 1m
        exp_alerts: []
      - alertname: HookvetReloadFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: hookvet, instance: a, severity: warning }
            exp_annotations:
              summary: a cannot load its config, a secret or a certificate.
              description: Run `hookvet check` there and mend what it names before the next restart.

  - name: a verified delivery waits, and unverified ones do not count
    interval: 1m
    input_series:
      - series: hookvet_held_oldest_age_seconds{job="hookvet", instance="a", route="billing", state="undelivered"}
        values: 0+60x30
      - series: hookvet_held_oldest_age_seconds{job="hookvet", instance="a", route="billing", state="unverified"}
        values: 3600+60x30
    alert_rule_test:
      - alertname: HookvetHeldDeliveriesAgeing
        eval_time: 14m
        exp_alerts: []
      - alertname: HookvetHeldDeliveriesAgeing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: hookvet, instance: a, route: billing, state: undelivered, severity: warning }
            exp_annotations:
              summary: Deliveries to billing have waited over 15 minutes for the app.
              description: Mend the app before `hold_undelivered` runs out. `hookvet held list billing` shows what is waiting.

  - name: a delivery is given up on
    interval: 1m
    input_series:
      - series: hookvet_held_deliveries{job="hookvet", instance="a", route="billing", state="dead"}
        values: 0x4 1x5
      - series: hookvet_held_deliveries{job="hookvet", instance="a", route="billing", state="undelivered"}
        values: 3x10
    alert_rule_test:
      - alertname: HookvetHeldDeliveriesDead
        eval_time: 4m
        exp_alerts: []
      - alertname: HookvetHeldDeliveriesDead
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: hookvet, instance: a, route: billing, state: dead, severity: critical }
            exp_annotations:
              summary: Verified deliveries to billing are no longer retried.
              description: Mend the app, then run `hookvet held release --route billing --state dead`, or drop them.

  - name: a certificate comes within 14 days of expiry
    interval: 1m
    input_series:
      - series: hookvet_certificate_expiry_timestamp_seconds{job="hookvet", instance="a", listener="public"}
        values: 1210200x30
    alert_rule_test:
      - alertname: HookvetCertificateExpiring
        eval_time: 9m
        exp_alerts: []
      - alertname: HookvetCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: hookvet, instance: a, listener: public, severity: warning }
            exp_annotations:
              summary: The public certificate of a has under 14 days left.
              description: Renew it and replace the files. No restart is needed.

  - name: a certificate cannot be renewed
    interval: 1m
    input_series:
      - series: hookvet_certificate_renewal_failing{job="hookvet", instance="a"}
        values: 0x5 1x30
    alert_rule_test:
      - alertname: HookvetCertificateRenewalFailing
        eval_time: 15m
        exp_alerts: []
      - alertname: HookvetCertificateRenewalFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { job: hookvet, instance: a, severity: warning }
            exp_annotations:
              summary: a cannot get a certificate by ACME.
              description: Run `hookvet status` there for the cause, mend it, and send SIGHUP.

  - name: one instance of the app stays away
    interval: 1m
    input_series:
      - series: hookvet_upstream_reachable{job="hookvet", instance="a", route="billing", upstream="http://one:80"}
        values: 1x30
      - series: hookvet_upstream_reachable{job="hookvet", instance="a", route="billing", upstream="http://two:80"}
        values: 1x5 0x25
    alert_rule_test:
      - alertname: HookvetInstanceUnreachable
        eval_time: 10m
        exp_alerts: []
      - alertname: HookvetInstanceUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, upstream: "http://two:80", severity: warning }
            exp_annotations:
              summary: http://two:80 cannot be reached, so billing passes it over.
              description: Start that instance of the app, or take it out of `upstream`.

  - name: Redis goes away
    interval: 1m
    input_series:
      - series: hookvet_replay_store_up{job="hookvet", instance="a"}
        values: 1x5 0x5
    alert_rule_test:
      - alertname: HookvetReplayStoreDown
        eval_time: 5m
        exp_alerts: []
      - alertname: HookvetReplayStoreDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: hookvet, instance: a, severity: critical }
            exp_annotations:
              summary: a cannot reach Redis.
              description: Check Redis and the URL in `replay.redis`. Guarded deliveries get 503 unless `replay.on_error` is "forward".

  - name: hookvet goes away, and other jobs do not count
    interval: 1m
    input_series:
      - series: up{job="hookvet", instance="a"}
        values: 1x5 0x5
      - series: up{job="node", instance="a"}
        values: 0x11
    alert_rule_test:
      - alertname: HookvetDown
        eval_time: 5m
        exp_alerts: []
      - alertname: HookvetDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: hookvet, instance: a, severity: critical }
            exp_annotations:
              summary: a cannot be scraped.
              description: Check that hookvet is running, and that `metrics.listen` is an address that Prometheus can reach.

  - name: app_4xx stands from the second minute to the fifth, on one replica of two
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="app_4xx"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="app_4xx"}
        values: 0x10
    alert_rule_test:
      - alertname: HookvetAppNotTaking
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: app_4xx, severity: critical }
            exp_annotations:
              summary: The app behind billing does not take deliveries (app_4xx).
              description: Run `hookvet status` for its answer and the remedy. Senders disable endpoints that keep failing.
      - alertname: HookvetAppNotTaking
        eval_time: 7m
        exp_alerts: []

  - name: body_too_large stands from the second minute to the fifth, on one replica of two
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="body_too_large"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="body_too_large"}
        values: 0x10
    alert_rule_test:
      - alertname: HookvetDeliveriesRefused
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: body_too_large, severity: warning }
            exp_annotations:
              summary: Requests with the sender's headers are refused on billing (body_too_large).
              description: Run `hookvet status` for the request and the setting that refuses it.
      - alertname: HookvetDeliveriesRefused
        eval_time: 7m
        exp_alerts: []

  - name: max_concurrent stands from the second minute to the fifth, on one replica of two
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="max_concurrent"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="max_concurrent"}
        values: 0x10
    alert_rule_test:
      - alertname: HookvetDeliveriesDeferred
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: max_concurrent, severity: warning }
            exp_annotations:
              summary: Deliveries to billing get 503 (max_concurrent).
              description: Run `hookvet status` for the setting to change. A sender that does not retry has lost them.
      - alertname: HookvetDeliveriesDeferred
        eval_time: 7m
        exp_alerts: []

  - name: rejected stands from the second minute to the fifth, on one replica of two
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="rejected"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="rejected"}
        values: 0x10
    alert_rule_test:
      - alertname: HookvetDeliveriesRejected
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: rejected, severity: warning }
            exp_annotations:
              summary: Deliveries to billing do not verify.
              description: Run `hookvet status` for the cause and its remedy.
      - alertname: HookvetDeliveriesRejected
        eval_time: 7m
        exp_alerts: []

  - name: hold_store stands from the second minute to the fifth, on one replica of two
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="hold_store"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="hold_store"}
        values: 0x10
    alert_rule_test:
      - alertname: HookvetStoreFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: hold_store, severity: critical }
            exp_annotations:
              summary: Deliveries to billing cannot be held (hold_store).
              description: Run `hookvet status` for the cause. Free space on the store's disk, or raise its quota.
      - alertname: HookvetStoreFailing
        eval_time: 7m
        exp_alerts: []

  - name: duplicate_surge stands from the second minute to the fifth, on one replica of two
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="duplicate_surge"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="duplicate_surge"}
        values: 0x10
    alert_rule_test:
      - alertname: HookvetDuplicateSurge
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: duplicate_surge, severity: warning }
            exp_annotations:
              summary: Over a quarter of the deliveries to billing are answered as repeats.
              description: If they are separate events, turn `dedupe` off. Otherwise find out why the sender misses its replies.
      - alertname: HookvetDuplicateSurge
        eval_time: 7m
        exp_alerts: []

  - name: silence stands from the second minute to the fifth on one replica, and to the end on another
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="silence"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="silence"}
        values: 1x10
    alert_rule_test:
      - alertname: HookvetRouteSilent
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: silence, severity: critical }
            exp_annotations:
              summary: Nothing has verified on billing for longer than its max_silence.
              description: Check that the sender has not disabled the endpoint, and that it can reach hookvet.
      - alertname: HookvetRouteSilent
        eval_time: 7m
        exp_alerts: []

  - name: journal_behind stands from the second minute to the fifth, on one replica of two
    interval: 1m
    input_series:
      - series: hookvet_trouble{job="hookvet", instance="a", route="billing", reason="journal_behind"}
        values: 0 0 1x3 0x4
      - series: hookvet_trouble{job="hookvet", instance="b", route="billing", reason="journal_behind"}
        values: 0x10
    alert_rule_test:
      - alertname: HookvetJournalBehind
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: hookvet, route: billing, reason: journal_behind, severity: warning }
            exp_annotations:
              summary: Deliveries to billing are missing from the journal.
              description: They have been delivered as usual. Run `hookvet status` for the cause, and check the store's disk.
      - alertname: HookvetJournalBehind
        eval_time: 7m
        exp_alerts: []

  - name: tenants of shop need attention for 20 minutes on one replica, and those of blog for 10
    interval: 1m
    input_series:
      - series: hookvet_tenants_needing_attention{job="hookvet", instance="a", route="shop"}
        values: 2x20 0x10
      - series: hookvet_tenants_needing_attention{job="hookvet", instance="b", route="shop"}
        values: 0x30
      - series: hookvet_tenants_needing_attention{job="hookvet", instance="a", route="blog"}
        values: 1x10 0x20
    alert_rule_test:
      - alertname: HookvetTenantsNeedAttention
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: hookvet, route: shop, severity: warning }
            exp_annotations:
              summary: Tenants of shop need attention.
              description: Run `hookvet status`, which lists them first, each with its cause.
      - alertname: HookvetTenantsNeedAttention
        eval_time: 23m
        exp_alerts: []
