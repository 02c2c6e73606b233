ALTER TABLE records ADD COLUMN in_doubt BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE records ADD COLUMN client TEXT;

-- Each index holds only the rows that it is for, so an ordinary record costs no more to insert.
CREATE INDEX records_in_doubt ON records (id) WHERE in_doubt;
CREATE INDEX records_by_client ON records (client, id) WHERE client IS NOT NULL;
