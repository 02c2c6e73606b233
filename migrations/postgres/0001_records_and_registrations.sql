-- Times are microseconds since 1970.

CREATE TABLE records (
    id           TEXT COLLATE "C" PRIMARY KEY, -- UUID version 7, so it sorts by started_at
    direction    TEXT NOT NULL,
    subscriber   TEXT NOT NULL,
    service_code TEXT,
    backend      TEXT,
    started_at   BIGINT NOT NULL,
    duration_ms  BIGINT NOT NULL,
    steps        BIGINT NOT NULL,
    outcome      TEXT NOT NULL,
    detail       TEXT,
    call_id      TEXT NOT NULL,
    icid         TEXT NOT NULL
);

CREATE INDEX records_by_subscriber ON records (subscriber, id);

-- A contact that has left keeps its row for a day, with expires_at in the past.
CREATE TABLE registrations (
    identity         TEXT NOT NULL,
    contact          TEXT NOT NULL,
    names            TEXT NOT NULL,
    features         TEXT NOT NULL,
    gruu             TEXT NOT NULL,
    access           TEXT NOT NULL,
    network_provided BOOLEAN NOT NULL,
    visited_network  TEXT NOT NULL,
    scscf            TEXT NOT NULL,
    expires_at       BIGINT NOT NULL,
    updated_at       BIGINT NOT NULL,
    PRIMARY KEY (identity, contact)
);

CREATE INDEX registrations_by_expiry ON registrations (expires_at);

-- Each server's API, by the last 32 bits of its dialogues' identifiers.
CREATE TABLE nodes (
    tag BIGINT PRIMARY KEY,
    url TEXT NOT NULL
);
