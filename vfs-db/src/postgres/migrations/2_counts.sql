
-- Fails the statement that calls it, so that a check can travel together with its COMMIT.
CREATE FUNCTION ourdav.refuse(code text, message text) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RAISE USING ERRCODE = code, MESSAGE = message;
END $$;

-- A node of format 1 looks at the version only when it starts. One that still runs would read counts
-- without their stripes, so the table gets another name, and the old one refuses every statement.
-- The renaming waits for the transactions that have used the table.
ALTER TABLE ourdav.rows RENAME TO catalog;
ALTER INDEX ourdav.rows_pkey RENAME TO catalog_pkey;
CREATE VIEW ourdav.rows AS SELECT key, value FROM ourdav.catalog
    WHERE ourdav.refuse('55000', 'the database has been upgraded to format 2; upgrade ourdav on this node')
    WITH CHECK OPTION;

-- What has been added to a folder's row or to the totals. A commit adds to any stripe of that key
-- which no other holds, or makes a new one. Pages keep room, so that updates stay within them.
CREATE TABLE ourdav.stripes (
    key bytea,
    number bigint,
    latest bigint[] NOT NULL,
    sums bigint[] NOT NULL,
    PRIMARY KEY (key, number)
) WITH (fillfactor = 50);

-- The catalog's rows, each with the numbers of its stripes in one array.
CREATE VIEW ourdav.striped_rows AS
    SELECT key, value, CASE WHEN get_byte(key, 0) = 3 OR key = '\x00746f74616c73' THEN
        ARRAY(SELECT unnest(latest || sums) FROM ourdav.stripes WHERE stripes.key = catalog.key)
    END AS stripes FROM ourdav.catalog;

-- Numbers so many changes of one transaction, from `number` and `micros` on. The transaction holds a
-- lock on the first number until it ends. Lock 0 makes drawing and locking one step.
DROP FUNCTION ourdav.stamp();
CREATE FUNCTION ourdav.stamp(changes bigint, OUT number bigint, OUT micros bigint) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_lock(0);
    number := nextval('ourdav.commits');
    IF changes > 1 THEN
        PERFORM setval('ourdav.commits', number + changes - 1);
    END IF;
    micros := greatest(nextval('ourdav.clock'), (extract(epoch FROM clock_timestamp()) * 1000000)::bigint);
    PERFORM setval('ourdav.clock', micros + changes - 1);
    PERFORM pg_advisory_xact_lock(x'6f000000'::integer + (number >> 24)::integer, (number & 16777215)::integer);
    PERFORM pg_advisory_unlock(0);
END $$;

-- The id in an entry's row, which is the second of its LEB128 numbers.
CREATE FUNCTION ourdav.id_in(entry bytea) RETURNS bigint LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    id bigint := 0;
    shift integer := -1;
BEGIN
    FOR place IN 0 .. least(length(entry), 20) - 1 LOOP
        IF shift >= 0 THEN
            id := id | ((get_byte(entry, place) & 127)::bigint << shift);
            EXIT WHEN get_byte(entry, place) < 128;
            shift := shift + 7;
        ELSIF get_byte(entry, place) < 128 THEN
            shift := 0;
        END IF;
    END LOOP;
    RETURN id;
END $$;

-- The keys that following some paths will ask for: each entry on the way and its place, and the
-- folder's row of the last. An empty name ends a path. The node judges the rows itself, so a wrong
-- answer only costs it further statements.
CREATE FUNCTION ourdav.keys_along(names bytea[]) RETURNS bytea[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    keys bytea[] := '{}';
    id bigint := 1;
    segment bytea;
    wanted bytea;
BEGIN
    FOREACH segment IN ARRAY names LOOP
        IF length(segment) = 0 THEN
            keys := array_append(keys, '\x03'::bytea || int8send(id));
            id := 1;
        ELSIF id IS NOT NULL THEN
            wanted := '\x01'::bytea || int8send(id) || segment;
            SELECT ourdav.id_in(value) INTO id FROM ourdav.catalog WHERE key = wanted;
            keys := keys || ARRAY[wanted, '\x007e'::bytea || int8send(id)];
        END IF;
    END LOOP;
    RETURN array_remove(keys, NULL);
END $$;
