-- Every earlier record is of IMS, and so is any that an older server inserts during an upgrade.
ALTER TABLE records ADD COLUMN access TEXT NOT NULL DEFAULT 'ims';
