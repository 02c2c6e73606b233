ALTER TABLE records ADD COLUMN in_doubt BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE records ADD COLUMN client TEXT;

-- Each index holds only the rows that it is for, so an ordinary record costs no more to insert.
CREATE INDEX records_in_doubt ON records (id) WHERE in_doubt;
CREATE INDEX records_by_client ON records (client, id) WHERE client IS NOT NULL;

-- The store's clock, in one row. docs/clock.md explains it.
CREATE TABLE clock (
    id          BIGINT PRIMARY KEY CHECK (id = 1),
    time_of_day BIGINT NOT NULL, -- when a server last saved this row
    skew        BIGINT NOT NULL, -- how far the times in `registrations` are ahead of the time of day
    unproven    BIGINT NOT NULL, -- how far retention stays behind the time of day until proven_at
    proven_at   BIGINT NOT NULL,
    downtime    BIGINT NOT NULL, -- before a recent start, if no monotonic clock measured it
    uptime      BIGINT NOT NULL, -- of the machine that saved this row
    boot_id     TEXT NOT NULL
);
