-- The rows now include the index of identities, and the documents are of state 2. The number also
-- keeps out releases that would change the tree without keeping that index up.

-- Append-only logs, such as the audit trail. A line's start counts all bytes ever appended before it.
CREATE TABLE ourdav.log_ends (log text PRIMARY KEY, bytes bigint NOT NULL);
CREATE TABLE ourdav.log_lines (
    log text,
    start bigint,
    written timestamptz NOT NULL,
    content bytea NOT NULL,
    PRIMARY KEY (log, start)
);
CREATE INDEX ON ourdav.log_lines (log, written);
