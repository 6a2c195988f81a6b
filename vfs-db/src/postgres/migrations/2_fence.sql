
-- A pack that nothing refers to stays for a while, in which it is of no concern to the collector.
ALTER TABLE ourdav.packs ADD COLUMN doomed_at timestamptz;
UPDATE ourdav.packs SET doomed_at = now() WHERE is_doomed;
DROP INDEX ourdav.packs_expr_idx, ourdav.packs_bytes_idx;
CREATE INDEX packs_by_use ON ourdav.packs ((live * 100 / bytes)) WHERE NOT is_doomed;
CREATE INDEX packs_by_size ON ourdav.packs (bytes) WHERE NOT is_doomed;
CREATE INDEX packs_by_doom ON ourdav.packs (doomed_at) WHERE is_doomed;

-- The marks that this database has left in the bucket. Any other is that of a copy.
CREATE TABLE ourdav.marks (name text PRIMARY KEY, number bigserial, made timestamptz NOT NULL DEFAULT now());
CREATE INDEX ON ourdav.marks (made);

-- An import gives the store the id of its source, while the bucket keeps the first one as blobs_id.
-- importing is the source's id until the import is whole, and imported_until is its last change.
ALTER TABLE ourdav.settings ADD COLUMN blobs_id bytea, ADD COLUMN importing bytea, ADD COLUMN imported_until bigint;
