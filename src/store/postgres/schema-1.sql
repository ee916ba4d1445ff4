-- The tables up to `published_keys` are those of SQLite's format 3, whose files say what each column is for.
-- Times are Unix milliseconds.

CREATE TABLE hookvet (format bigint NOT NULL, newest_id bigint NOT NULL);
INSERT INTO hookvet VALUES (0, 0);

-- SQLite's functions, so that both can run the same statements.
CREATE FUNCTION iif(boolean, anycompatible, anycompatible) RETURNS anycompatible
    LANGUAGE sql IMMUTABLE AS 'SELECT CASE WHEN $1 THEN $2 ELSE $3 END';
CREATE FUNCTION min(bigint, bigint) RETURNS bigint LANGUAGE sql IMMUTABLE AS 'SELECT least($1, $2)';
CREATE FUNCTION max(bigint, bigint) RETURNS bigint LANGUAGE sql IMMUTABLE AS 'SELECT greatest($1, $2)';
CREATE FUNCTION instr(bytea, bytea) RETURNS integer LANGUAGE sql IMMUTABLE AS 'SELECT position($2 IN $1)';

-- Leases and heartbeats go by this one clock.
CREATE FUNCTION clock() RETURNS bigint
    LANGUAGE sql STABLE AS 'SELECT (extract(epoch FROM statement_timestamp()) * 1000)::bigint';

CREATE TABLE deliveries (
    id bigint PRIMARY KEY,
    route text NOT NULL,
    state text NOT NULL,
    arrived_at bigint NOT NULL,
    delivery_id text,
    outcome text NOT NULL,
    reason text,
    app_status bigint,
    attempts bigint NOT NULL,
    bytes bigint NOT NULL,
    secret_id text,
    signed_by bytea,
    is_test boolean NOT NULL DEFAULT false,
    keep bigint,
    expires_at bigint NOT NULL DEFAULT 0,
    next_attempt_at bigint NOT NULL DEFAULT 0,
    peer text NOT NULL DEFAULT '',
    identity bytea,
    was_unverified boolean NOT NULL DEFAULT false,
    vouched boolean NOT NULL DEFAULT false,
    note text NOT NULL DEFAULT '',
    signatures bytea,
    replayable_until bigint NOT NULL DEFAULT 0,
    is_inherited boolean NOT NULL DEFAULT true,
    failures bigint NOT NULL DEFAULT 0,
    timeouts bigint NOT NULL DEFAULT 0,
    has_passed boolean NOT NULL DEFAULT false,
    is_revoked boolean NOT NULL DEFAULT false,
    CHECK (state = 'kept' OR state IN ('unverified', 'released', 'undelivered', 'dead')
        AND (state = 'unverified') = (secret_id IS NULL))
-- The held ones come and go, and must not wait for a fifth of the journal to have changed.
) WITH (autovacuum_vacuum_scale_factor = 0.01, autovacuum_analyze_scale_factor = 0.01);
CREATE INDEX by_arrival ON deliveries (route, state, id) WHERE state != 'kept';
CREATE INDEX by_attempt ON deliveries (route, next_attempt_at, id) WHERE state = 'undelivered';
CREATE INDEX by_expiry ON deliveries (expires_at) WHERE state != 'kept' AND state != 'dead';
CREATE INDEX without_marks ON deliveries (route)
    WHERE state != 'kept' AND state != 'unverified' AND signatures IS NULL;

CREATE TABLE requests (
    id bigint PRIMARY KEY,
    method text NOT NULL,
    target text NOT NULL,
    peer_trusted boolean NOT NULL,
    forwarded_for bytea NOT NULL,
    secure boolean NOT NULL,
    host bytea NOT NULL,
    headers bytea NOT NULL,
    body bytea NOT NULL,
    key_id bigint NOT NULL
);
-- Compressing would hold up every other replica's writes.
ALTER TABLE requests ALTER body SET STORAGE EXTERNAL;
CREATE INDEX requests_by_key ON requests (key_id);

CREATE TABLE signers (id bigint, route text NOT NULL, key bytea, PRIMARY KEY (id, key));
CREATE INDEX by_key ON signers (route, key);

CREATE TABLE attempts (delivery bigint, number bigint, attempt bytea NOT NULL, PRIMARY KEY (delivery, number));

CREATE TABLE events (route text, event text, count bigint NOT NULL, PRIMARY KEY (route, event));

CREATE TABLE totals (route text, state text, count bigint NOT NULL, bytes bigint NOT NULL, PRIMARY KEY (route, state));

CREATE TABLE retractions (
    id bigint PRIMARY KEY,
    route text NOT NULL,
    identity bytea,
    signatures bytea,
    replayable_until bigint NOT NULL,
    is_inherited boolean NOT NULL
);

CREATE TABLE parcels (
    last_id bigint PRIMARY KEY,
    first_id bigint NOT NULL,
    route text NOT NULL,
    is_verified boolean NOT NULL,
    ended_at bigint NOT NULL,
    keep bigint NOT NULL,
    bytes bigint NOT NULL,
    key_id bigint NOT NULL,
    requests bytea NOT NULL
);
ALTER TABLE parcels ALTER requests SET STORAGE EXTERNAL;
CREATE INDEX parcels_by_age ON parcels (route, is_verified, ended_at, last_id);
CREATE INDEX parcels_by_key ON parcels (key_id);

CREATE TABLE journal_totals (
    route text,
    is_verified boolean,
    count bigint NOT NULL,
    bytes bigint NOT NULL,
    evicted bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (route, is_verified)
);

CREATE TABLE blocks (
    block bigint,
    route text,
    outcome text,
    app_status bigint,
    first_id bigint NOT NULL,
    last_id bigint NOT NULL,
    earliest bigint NOT NULL,
    latest bigint NOT NULL,
    delivery_ids bytea NOT NULL,
    PRIMARY KEY (block, route, outcome, app_status)
);
ALTER TABLE blocks ALTER delivery_ids SET STORAGE EXTERNAL;

CREATE TABLE revoked_keys (key bytea PRIMARY KEY, noted_at bigint NOT NULL);

CREATE TABLE resends (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    route text NOT NULL,
    who text NOT NULL,
    selection text NOT NULL,
    ordered_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    total bigint NOT NULL,
    waiting bigint NOT NULL DEFAULT 0,
    delivered bigint NOT NULL DEFAULT 0,
    failed bigint NOT NULL DEFAULT 0,
    note text
);
CREATE INDEX running_resends ON resends (route) WHERE waiting > 0;

CREATE TABLE resend_queue (
    delivery bigint PRIMARY KEY,
    resend bigint NOT NULL,
    route text NOT NULL,
    next_attempt_at bigint NOT NULL,
    attempts bigint NOT NULL DEFAULT 0,
    failures bigint NOT NULL DEFAULT 0,
    timeouts bigint NOT NULL DEFAULT 0
);
CREATE INDEX by_turn ON resend_queue (route, next_attempt_at, delivery);

CREATE TABLE evidence (
    route text,
    replica bigint,
    saved_at bigint NOT NULL,
    state bytea NOT NULL,
    PRIMARY KEY (route, replica)
);
CREATE INDEX evidence_of_routes ON evidence (replica) WHERE route NOT LIKE '%/%';

CREATE TABLE keyrings (name text PRIMARY KEY, version bigint NOT NULL, key_id bigint NOT NULL, contents bytea NOT NULL);
CREATE INDEX keyrings_by_version ON keyrings (version);
CREATE INDEX keyrings_by_key ON keyrings (key_id);

CREATE TABLE audit (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name text NOT NULL, event text NOT NULL);
CREATE INDEX audit_by_name ON audit (name, id);

CREATE TABLE published_keys (source text PRIMARY KEY, keys text NOT NULL, saved_at bigint NOT NULL);

-- The ledger: what is recorded of one mark on one route, and who has claimed it.
CREATE TABLE marks (
    key bytea PRIMARY KEY,
    recorded_until bigint NOT NULL,
    -- The delivery that waits with the event, or NULL once the app has it.
    held_id bigint,
    is_exclusive boolean NOT NULL,
    claims bytea NOT NULL,
    -- When the record and the claims have all lapsed.
    expires_at bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.05);
CREATE INDEX marks_by_expiry ON marks (expires_at);

-- Each running proxy, and those that have lately gone without a word.
CREATE TABLE replicas (
    id bigint PRIMARY KEY,
    name text NOT NULL,
    seen_at bigint NOT NULL,
    -- The store keys that it can decrypt with, 8 bytes each.
    key_ids bytea NOT NULL,
    -- It serves every change to a stored keyring up to this one. NULL if it has no use for any.
    keyring_version bigint,
    -- It writes its report only when it is asked to.
    asked_at bigint NOT NULL DEFAULT 0,
    reported_at bigint NOT NULL DEFAULT 0,
    report bytea
);

-- What has lately been asked of the replicas beyond their usual report, as the query of `/status`.
CREATE TABLE inquiries (query text PRIMARY KEY, asked_at bigint NOT NULL);

-- The one replica that may send a route's held and resent deliveries.
CREATE TABLE leases (route text PRIMARY KEY, replica bigint NOT NULL, expires_at bigint NOT NULL);

-- What `store import` has copied, by what it was known as in SQLite, and the id that it has here.
CREATE TABLE imported (
    route text,
    old_id bigint,
    arrived_at bigint,
    id bigint NOT NULL,
    PRIMARY KEY (route, old_id, arrived_at)
);

-- A function keeps its plans, and those may date from when the tables were empty: hence enable_seqscan.
CREATE FUNCTION on_added() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$ BEGIN
    INSERT INTO totals SELECT route, state, count(*), sum(bytes) FROM added WHERE state != 'kept' GROUP BY route, state
        ON CONFLICT (route, state) DO UPDATE SET count = totals.count + excluded.count, bytes = totals.bytes + excluded.bytes;
    RETURN NULL;
END $$;
CREATE TRIGGER added AFTER INSERT ON deliveries REFERENCING NEW TABLE AS added EXECUTE FUNCTION on_added();

CREATE FUNCTION on_moved() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$ BEGIN
    INSERT INTO totals VALUES (old.route, old.state, -1, -old.bytes), (new.route, new.state, 1, new.bytes)
        ON CONFLICT (route, state) DO UPDATE SET count = totals.count + excluded.count, bytes = totals.bytes + excluded.bytes;
    RETURN NULL;
END $$;
CREATE TRIGGER moved AFTER UPDATE OF state ON deliveries FOR EACH ROW WHEN (old.state != new.state) EXECUTE FUNCTION on_moved();

CREATE FUNCTION on_removed() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    ids bigint[] := ARRAY(SELECT id FROM removed WHERE state != 'kept');
BEGIN
    IF cardinality(ids) > 0 THEN
        INSERT INTO totals SELECT route, state, -count(*), -sum(bytes) FROM removed WHERE state != 'kept' GROUP BY route, state
            ON CONFLICT (route, state) DO UPDATE SET count = totals.count + excluded.count, bytes = totals.bytes + excluded.bytes;
        DELETE FROM requests WHERE id = ANY (ids);
        DELETE FROM signers WHERE id = ANY (ids);
        DELETE FROM attempts WHERE delivery = ANY (ids);
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER removed AFTER DELETE ON deliveries REFERENCING OLD TABLE AS removed EXECUTE FUNCTION on_removed();

CREATE FUNCTION on_parcel_added() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$ BEGIN
    INSERT INTO journal_totals VALUES (new.route, new.is_verified, new.last_id - new.first_id + 1, new.bytes)
        ON CONFLICT (route, is_verified) DO UPDATE
        SET count = journal_totals.count + excluded.count, bytes = journal_totals.bytes + excluded.bytes;
    RETURN NULL;
END $$;
CREATE TRIGGER parcel_added AFTER INSERT ON parcels FOR EACH ROW EXECUTE FUNCTION on_parcel_added();

CREATE FUNCTION on_parcel_removed() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$ BEGIN
    UPDATE journal_totals SET count = count - (old.last_id - old.first_id + 1), bytes = bytes - old.bytes
        WHERE route = old.route AND is_verified = old.is_verified;
    DELETE FROM deliveries WHERE id BETWEEN old.first_id AND old.last_id;
    DELETE FROM attempts WHERE delivery BETWEEN old.first_id AND old.last_id;
    RETURN NULL;
END $$;
CREATE TRIGGER parcel_removed AFTER DELETE ON parcels FOR EACH ROW EXECUTE FUNCTION on_parcel_removed();
