-- CREATE SCHEMA IF NOT EXISTS needs the right to create one even if it exists.
DO $$ BEGIN
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'ourdav') THEN CREATE SCHEMA ourdav; END IF;
END $$;

-- One row: the last migration applied, where the content lies, and in which database this was set.
CREATE TABLE ourdav.settings (version integer NOT NULL, blobs text, home text);
INSERT INTO ourdav.settings VALUES (0, NULL, NULL);

-- The catalog. A key begins with the number of its table. Counts change often, so pages keep room.
CREATE TABLE ourdav.rows (key bytea PRIMARY KEY, value bytea NOT NULL)
    WITH (fillfactor = 90, autovacuum_vacuum_scale_factor = 0.02);

-- An object of the blob store. Its row is made before it is written, and outlives it.
CREATE TABLE ourdav.packs (
    id bigint PRIMARY KEY,
    header integer NOT NULL,
    bytes bigint NOT NULL CHECK (bytes > 0),
    live bigint NOT NULL DEFAULT 0,
    is_doomed boolean NOT NULL DEFAULT false
);
CREATE INDEX ON ourdav.packs ((live * 100 / bytes));
CREATE INDEX ON ourdav.packs (bytes);

-- The processes that have the store open, each with what it had pinned at the last roll call.
CREATE SEQUENCE ourdav.roll_calls;
CREATE TABLE ourdav.nodes (
    id bigint PRIMARY KEY,
    seen timestamptz NOT NULL,
    roll_call bigint NOT NULL,
    pins bytea NOT NULL
);

CREATE TABLE ourdav.documents (name text PRIMARY KEY, revision bigint NOT NULL, content bytea NOT NULL);

-- What holds at a path for a while, such as a lock. An index entry cannot hold a whole path.
CREATE TABLE ourdav.notes (
    kind text,
    name text,
    path_start bytea NOT NULL,
    holder bytea NOT NULL,
    content bytea NOT NULL,
    expires timestamptz NOT NULL,
    PRIMARY KEY (kind, name)
);
CREATE INDEX ON ourdav.notes (kind, path_start);
CREATE INDEX ON ourdav.notes (expires);

CREATE SEQUENCE ourdav.commits;
CREATE SEQUENCE ourdav.clock;

-- Numbers a transaction, which holds a lock on that number until it ends. Lock 0 makes drawing the
-- number and locking it one step. Times rise with the numbers even when the clock is set back.
CREATE FUNCTION ourdav.stamp(OUT number bigint, OUT micros bigint) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_lock(0);
    number := nextval('ourdav.commits');
    micros := setval('ourdav.clock', greatest(
        nextval('ourdav.clock'), (extract(epoch FROM clock_timestamp()) * 1000000)::bigint));
    PERFORM pg_advisory_xact_lock(x'6f000000'::integer + (number >> 24)::integer, (number & 16777215)::integer);
    PERFORM pg_advisory_unlock(0);
END $$;

-- The number up to which every transaction has ended.
CREATE FUNCTION ourdav.settled() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    drawn bigint;
BEGIN
    PERFORM pg_advisory_lock(0);
    SELECT CASE WHEN is_called THEN last_value ELSE 0 END INTO drawn FROM ourdav.commits;
    PERFORM pg_advisory_unlock(0);
    RETURN least(drawn, (
        SELECT min(((classid::bigint & 16777215) << 24) + objid::bigint) - 1 FROM pg_locks
        WHERE locktype = 'advisory' AND objsubid = 2 AND classid::bigint >> 24 = x'6f'::integer
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())));
END $$;
