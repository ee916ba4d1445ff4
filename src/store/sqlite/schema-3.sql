-- The journal's deliveries share the table with the held ones, in the state 'kept'. There are many
-- more of them, so no index or trigger on the table does any work when one is added.
ALTER TABLE deliveries RENAME TO deliveries_before;

CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    route TEXT NOT NULL,
    state TEXT NOT NULL,
    arrived_at INTEGER NOT NULL,
    delivery_id TEXT,
    outcome TEXT NOT NULL,
    reason TEXT,
    -- Of the last attempt that the app answered.
    app_status INTEGER,
    attempts INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    secret_id TEXT,
    -- The keys that are known to have signed it, 16 bytes each. Without one it is never resent.
    signed_by BLOB,
    is_test INTEGER NOT NULL DEFAULT 0,
    -- The rest is for held deliveries, and all but `keep` is as in formats 1 and 2.
    -- How long the journal is to keep it afterwards, if at all.
    keep INTEGER,
    expires_at INTEGER NOT NULL DEFAULT 0,
    next_attempt_at INTEGER NOT NULL DEFAULT 0,
    peer TEXT NOT NULL DEFAULT '',
    identity BLOB,
    was_unverified INTEGER NOT NULL DEFAULT 0,
    vouched INTEGER NOT NULL DEFAULT 0,
    note TEXT NOT NULL DEFAULT '',
    signatures BLOB,
    replayable_until INTEGER NOT NULL DEFAULT 0,
    is_inherited INTEGER NOT NULL DEFAULT 1,
    failures INTEGER NOT NULL DEFAULT 0,
    timeouts INTEGER NOT NULL DEFAULT 0,
    has_passed INTEGER NOT NULL DEFAULT 0,
    is_revoked INTEGER NOT NULL DEFAULT 0,
    CHECK (state = 'kept' OR state IN ('unverified', 'released', 'undelivered', 'dead')
        AND (state = 'unverified') = (secret_id IS NULL))
) STRICT;

INSERT INTO deliveries
    SELECT id, route, state, arrived_at, delivery_id, iif(state = 'unverified', 'rejected', 'held'),
        NULL, NULL, attempts, bytes, secret_id,
        (SELECT nullif(unhex(group_concat(hex(key), '')), x'') FROM signers WHERE signers.id = old.id),
        0, NULL, expires_at, next_attempt_at, peer, identity, was_unverified, vouched, note,
        signatures, replayable_until, is_inherited, failures, timeouts, has_passed, is_revoked
    FROM deliveries_before AS old;
-- The ledger may still name an id that has left the table.
DELETE FROM sqlite_sequence WHERE name = 'deliveries';
UPDATE sqlite_sequence SET name = 'deliveries' WHERE name = 'deliveries_before';
DROP TABLE deliveries_before;

CREATE INDEX by_arrival ON deliveries (route, state) WHERE state != 'kept';
CREATE INDEX by_attempt ON deliveries (route, next_attempt_at) WHERE state = 'undelivered';
CREATE INDEX by_expiry ON deliveries (expires_at) WHERE state != 'kept' AND state != 'dead';
CREATE INDEX without_marks ON deliveries (route)
    WHERE state != 'kept' AND state != 'unverified' AND signatures IS NULL;

-- Only a held delivery has a row in `requests`.
CREATE TRIGGER added AFTER INSERT ON requests BEGIN
    INSERT INTO totals SELECT route, state, 1, bytes FROM deliveries WHERE id = new.id
        ON CONFLICT DO UPDATE SET count = count + 1, bytes = bytes + excluded.bytes;
END;

CREATE TRIGGER moved AFTER UPDATE OF state ON deliveries WHEN old.state != new.state BEGIN
    UPDATE totals SET count = count - 1, bytes = bytes - old.bytes WHERE route = old.route AND state = old.state;
    INSERT INTO totals VALUES (new.route, new.state, 1, new.bytes)
        ON CONFLICT DO UPDATE SET count = count + 1, bytes = bytes + new.bytes;
END;

CREATE TRIGGER removed AFTER DELETE ON deliveries WHEN old.state != 'kept' BEGIN
    UPDATE totals SET count = count - 1, bytes = bytes - old.bytes WHERE route = old.route AND state = old.state;
    DELETE FROM requests WHERE id = old.id;
    DELETE FROM signers WHERE id = old.id;
    DELETE FROM attempts WHERE delivery = old.id;
END;

-- The store key that a record is encrypted with, or zero. An encrypted request is all in `body`.
ALTER TABLE requests ADD COLUMN key_id INTEGER NOT NULL DEFAULT 0;
CREATE INDEX requests_by_key ON requests (key_id);

-- The requests of the kept deliveries from first_id to last_id, compressed together. They have one
-- route, and leave the journal together.
CREATE TABLE parcels (
    last_id INTEGER PRIMARY KEY,
    first_id INTEGER NOT NULL,
    route TEXT NOT NULL,
    is_verified INTEGER NOT NULL,
    ended_at INTEGER NOT NULL,
    -- The route's `keep` at that time, which holds if the route has none later.
    keep INTEGER NOT NULL,
    -- Before compression.
        bytes INTEGER NOT NULL,
    key_id INTEGER NOT NULL,
    requests BLOB NOT NULL
) STRICT;
CREATE INDEX parcels_by_key ON parcels (key_id);
CREATE INDEX parcels_by_age ON parcels (route, is_verified, ended_at);

CREATE TABLE journal_totals (
    route TEXT NOT NULL,
    is_verified INTEGER NOT NULL,
    count INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    -- Those that a quota has pushed out before their time.
    evicted INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (route, is_verified)
) STRICT, WITHOUT ROWID;

CREATE TRIGGER parcel_added AFTER INSERT ON parcels BEGIN
    INSERT INTO journal_totals VALUES (new.route, new.is_verified, new.last_id - new.first_id + 1, new.bytes, 0)
        ON CONFLICT DO UPDATE SET count = count + excluded.count, bytes = bytes + excluded.bytes;
END;

CREATE TRIGGER parcel_removed AFTER DELETE ON parcels BEGIN
    UPDATE journal_totals SET count = count - (old.last_id - old.first_id + 1), bytes = bytes - old.bytes
        WHERE route = old.route AND is_verified = old.is_verified;
    DELETE FROM deliveries WHERE id BETWEEN old.first_id AND old.last_id;
    DELETE FROM attempts WHERE delivery BETWEEN old.first_id AND old.last_id;
END;

-- In place of indexes: what kinds of delivery each block of ids has had, and when they arrived.
CREATE TABLE blocks (
    block INTEGER NOT NULL,
    route TEXT NOT NULL,
    outcome TEXT NOT NULL,
    -- Zero for none.
    app_status INTEGER NOT NULL,
    first_id INTEGER NOT NULL,
    last_id INTEGER NOT NULL,
    earliest INTEGER NOT NULL,
    latest INTEGER NOT NULL,
    -- The CRC-32 of each delivery id.
    delivery_ids BLOB NOT NULL,
    UNIQUE (block, route, outcome, app_status)
) STRICT;

-- The attempts at a delivery that its parcel does not have.
CREATE TABLE attempts (
    delivery INTEGER NOT NULL,
    number INTEGER NOT NULL,
    attempt BLOB NOT NULL,
    PRIMARY KEY (delivery, number)
) STRICT, WITHOUT ROWID;

-- What a key signed until noted_at is not resent on any route, even once the key's entry has been removed.
CREATE TABLE revoked_keys (
    key BLOB PRIMARY KEY,
    noted_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE resends (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    route TEXT NOT NULL,
    who TEXT NOT NULL,
    selection TEXT NOT NULL,
    ordered_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    total INTEGER NOT NULL,
    waiting INTEGER NOT NULL DEFAULT 0,
    delivered INTEGER NOT NULL DEFAULT 0,
    failed INTEGER NOT NULL DEFAULT 0,
    -- The last thing that went wrong.
    note TEXT
) STRICT;
CREATE INDEX running_resends ON resends (route) WHERE waiting > 0;

CREATE TABLE resend_queue (
    delivery INTEGER PRIMARY KEY,
    resend INTEGER NOT NULL,
    route TEXT NOT NULL,
    next_attempt_at INTEGER NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    -- Those that reached the app, and those that ran out of time.
    failures INTEGER NOT NULL DEFAULT 0,
    timeouts INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX by_turn ON resend_queue (route, next_attempt_at);

-- Each route's evidence of use, charts and recent failures, as JSON.
CREATE TABLE evidence (
    route TEXT NOT NULL,
    -- Zero, but in PostgreSQL.
    replica INTEGER NOT NULL,
    saved_at INTEGER NOT NULL,
    state BLOB NOT NULL,
    PRIMARY KEY (route, replica)
) STRICT;

-- The text of each keyring that lives in the store, and the values that an `overlap` keeps.
CREATE TABLE keyrings (
    name TEXT PRIMARY KEY,
    -- When it was changed, and later than any change before.
    version INTEGER NOT NULL,
    key_id INTEGER NOT NULL,
    contents BLOB NOT NULL
) STRICT;
CREATE INDEX keyrings_by_version ON keyrings (version);
CREATE INDEX keyrings_by_key ON keyrings (key_id);

-- Their audit trails, a line of JSON for each event.
CREATE TABLE audit (id INTEGER PRIMARY KEY, name TEXT NOT NULL, event TEXT NOT NULL) STRICT;
CREATE INDEX audit_by_name ON audit (name);

-- The public keys that each source has last given, as JSON. A source goes by a hash of its URL.
CREATE TABLE published_keys (source TEXT PRIMARY KEY, keys TEXT NOT NULL, saved_at INTEGER NOT NULL) STRICT;
