# Alerts for hookvet. Targets that share a `job` are taken to be replicas of one proxy.
groups:
  - name: hookvet-health
    rules:
      - alert: HookvetAppNotTaking
        expr: max by (job, route, reason) (hookvet_trouble{reason=~"app_.*"}) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The app behind {{ $labels.route }} does not take deliveries ({{ $labels.reason }}).
          description: Run `hookvet status` for its answer and the remedy. Senders disable endpoints that keep failing.

      - alert: HookvetDeliveriesRefused
        expr: max by (job, route, reason) (hookvet_trouble{reason=~"unknown_path|ambiguous_path|unreadable_request|wrong_method|address_not_allowed|bad_handshake|body_too_large|body_too_slow|broken_body"}) == 1
        labels:
          severity: warning
        annotations:
          summary: Requests with the sender's headers are refused on {{ $labels.route }} ({{ $labels.reason }}).
          description: Run `hookvet status` for the request and the setting that refuses it.

      - alert: HookvetDeliveriesDeferred
        expr: max by (job, route, reason) (hookvet_trouble{reason=~"keys_unavailable|confirmation_failed|resign_failed|max_connections|max_buffered|max_concurrent|in_flight|route_removed"}) == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Deliveries to {{ $labels.route }} get 503 ({{ $labels.reason }}).
          description: Run `hookvet status` for the setting to change. A sender that does not retry has lost them.

      - alert: HookvetDeliveriesRejected
        expr: max by (job, route, reason) (hookvet_trouble{reason="rejected"}) == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Deliveries to {{ $labels.route }} do not verify.
          description: Run `hookvet status` for the cause and its remedy.

      - alert: HookvetStoreFailing
        expr: max by (job, route, reason) (hookvet_trouble{reason=~"hold_store|hold_quota"}) == 1
        labels:
          severity: critical
        annotations:
          summary: Deliveries to {{ $labels.route }} cannot be held ({{ $labels.reason }}).
          description: Run `hookvet status` for the cause. Free space on the store's disk, or raise its quota.

      - alert: HookvetDuplicateSurge
        expr: max by (job, route, reason) (hookvet_trouble{reason="duplicate_surge"}) == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Over a quarter of the deliveries to {{ $labels.route }} are answered as repeats.
          description: If they are separate events, turn `dedupe` off. Otherwise find out why the sender misses its replies.

      # One replica that gets deliveries shows that the sender is there.
      - alert: HookvetRouteSilent
        expr: min by (job, route, reason) (hookvet_trouble{reason="silence"}) == 1
        labels:
          severity: critical
        annotations:
          summary: Nothing has verified on {{ $labels.route }} for longer than its max_silence.
          description: Check that the sender has not disabled the endpoint, and that it can reach hookvet.

      - alert: HookvetJournalBehind
        expr: max by (job, route, reason) (hookvet_trouble{reason="journal_behind"}) == 1
        labels:
          severity: warning
        annotations:
          summary: Deliveries to {{ $labels.route }} are missing from the journal.
          description: They have been delivered as usual. Run `hookvet status` for the cause, and check the store's disk.

  - name: hookvet-verification
    rules:
      # Requests without a readable signature are left out: scanners send them all day.
      - alert: HookvetVerificationFailureSpike
        expr: |
          sum by (job, route) (increase(hookvet_verification_failures_total{reason!~"missing_header|malformed_header|no_secret"}[10m])) >= 10
          > 0.1 * sum by (job, route) (increase(hookvet_requests_total{outcome!="refused"}[10m]))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Over 10% of requests to {{ $labels.route }} fail verification.
          description: Run `hookvet status` for the reason and its remedy. If the sender has a new secret, add it.

      - alert: HookvetAllDeliveriesFailing
        expr: |
          sum by (job, route) (increase(hookvet_verification_failures_total{reason!~"missing_header|no_secret"}[15m])) >= 5
          unless sum by (job, route) (increase(hookvet_secret_matches_total[15m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Requests arrive at {{ $labels.route }} and none verifies.
          description: Run `hookvet status` for the reason. Compare the route's secret and scheme with the sender's, then have it redeliver.

      # In this rule and the next, the second half covers a failure before a new process is first scraped.
      - alert: HookvetRetiredSecretInUse
        expr: |
          sum by (job, route, secret) (
            increase(hookvet_verification_failures_total{reason="retired_secret"}[15m]) > 0
            or hookvet_verification_failures_total{reason="retired_secret"} > 0
              and on (job, instance) time() - process_start_time_seconds < 900
          )
        labels:
          severity: critical
        annotations:
          summary: Deliveries to {{ $labels.route }} are signed with the retired secret {{ $labels.secret }}.
          description: They are rejected. Run `hookvet secret restore {{ $labels.route }} {{ $labels.secret }}`, then switch the sender to the current secret.

      - alert: HookvetRevokedSecretInUse
        expr: |
          sum by (job, route, secret) (
            increase(hookvet_verification_failures_total{reason="revoked_secret"}[15m]) > 0
            or hookvet_verification_failures_total{reason="revoked_secret"} > 0
              and on (job, instance) time() - process_start_time_seconds < 900
          )
        labels:
          severity: critical
        annotations:
          summary: Requests to {{ $labels.route }} are signed with the revoked secret {{ $labels.secret }}.
          description: They are rejected. Check their source in the log. Give the real sender the current secret; treat anyone else as holding a leaked one.

  - name: hookvet-rotation
    rules:
      - alert: HookvetSecretExpiringWhileNeeded
        expr: |
          min by (job, route, secret) (
            hookvet_secret_expiry_timestamp_seconds - time() < 12 * 3600
            and ignoring (state) hookvet_secret_state{state="overlapping"} == 1
            and hookvet_secret_safe_to_retire == 0
            and hookvet_secret_last_needed_timestamp_seconds > 0
          )
        labels:
          severity: critical
        annotations:
          summary: Secret {{ $labels.secret }} of {{ $labels.route }} expires within 12 hours and the sender still needs it.
          description: Switch the sender to the current secret, or run `hookvet secret restore {{ $labels.route }} {{ $labels.secret }}`.

      - alert: HookvetCurrentSecretExpiring
        expr: |
          min by (job, route, secret) (
            hookvet_secret_expiry_timestamp_seconds - time() < 7 * 86400
            and ignoring (state) hookvet_secret_state{state="current"} == 1
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The current secret {{ $labels.secret }} of {{ $labels.route }} expires within 7 days.
          description: Run `hookvet secret rotate {{ $labels.route }}` with a new secret, and switch the sender to it.

      - alert: HookvetNoUsableSecret
        expr: min by (job, route) (hookvet_usable_secrets) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Route {{ $labels.route }} has no usable secret, so deliveries get 503.
          description: Run `hookvet secret add {{ $labels.route }}`, or put the secret back in its file or folder.

      - alert: HookvetTenantsNeedAttention
        expr: max by (job, route) (hookvet_tenants_needing_attention) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Tenants of {{ $labels.route }} need attention.
          description: Run `hookvet status`, which lists them first, each with its cause.

      - alert: HookvetSecretTooOld
        expr: |
          max by (job, route, secret) (
            time() - hookvet_secret_created_timestamp_seconds > 90 * 86400
            and ignoring (state) hookvet_secret_state{state=~"current|overlapping"} == 1
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Secret {{ $labels.secret }} of {{ $labels.route }} is over 90 days old and still accepted.
          description: Run `hookvet secret rotate {{ $labels.route }}` with a new secret, or retire this one if it has a successor.

      # Kubernetes takes a minute or two to bring a changed Secret to every pod.
      - alert: HookvetReplicasDisagree
        expr: count by (job, route) (count by (job, route, fingerprint) (hookvet_keyring_info)) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Replicas accept different secrets for {{ $labels.route }}.
          description: Find the odd one with `hookvet status --from URL` for each, and check its mounts and log. Retire nothing until they agree.

      - alert: HookvetReloadFailing
        expr: hookvet_last_reload_successful == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} cannot load its config, a secret or a certificate.'
          description: Run `hookvet check` there and mend what it names before the next restart.

  - name: hookvet-service
    rules:
      - alert: HookvetHeldDeliveriesAgeing
        expr: hookvet_held_oldest_age_seconds{state="undelivered"} > 15 * 60
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Deliveries to {{ $labels.route }} have waited over 15 minutes for the app.
          description: Mend the app before `hold_undelivered` runs out. `hookvet held list {{ $labels.route }}` shows what is waiting.

      - alert: HookvetHeldDeliveriesDead
        expr: hookvet_held_deliveries{state="dead"} > 0
        labels:
          severity: critical
        annotations:
          summary: Verified deliveries to {{ $labels.route }} are no longer retried.
          description: Mend the app, then run `hookvet held release --route {{ $labels.route }} --state dead`, or drop them.

      - alert: HookvetCertificateExpiring
        expr: hookvet_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The {{ $labels.listener }} certificate of {{ $labels.instance }} has under 14 days left.
          description: Renew it and replace the files. No restart is needed.

      - alert: HookvetCertificateRenewalFailing
        expr: hookvet_certificate_renewal_failing == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} cannot get a certificate by ACME.'
          description: Run `hookvet status` there for the cause, mend it, and send SIGHUP.

      - alert: HookvetInstanceUnreachable
        expr: min by (job, route, upstream) (hookvet_upstream_reachable) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.upstream }} cannot be reached, so {{ $labels.route }} passes it over.'
          description: Start that instance of the app, or take it out of `upstream`.

      - alert: HookvetReplayStoreDown
        expr: hookvet_replay_store_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} cannot reach Redis.'
          description: Check Redis and the URL in `replay.redis`. Guarded deliveries get 503 unless `replay.on_error` is "forward".

      - alert: HookvetDown
        expr: up{job=~"hookvet.*"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} cannot be scraped.'
          description: Check that hookvet is running, and that `metrics.listen` is an address that Prometheus can reach.
