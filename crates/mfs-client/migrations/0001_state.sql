-- Each BLOB named `value` is the postcard encoding of the Rust type given beside it.

-- One row.
CREATE TABLE volume (
    id       INTEGER PRIMARY KEY CHECK (id = 0),
    segment  INTEGER NOT NULL, -- the last segment of the tail that these tables include
    dead     BLOB NOT NULL,    -- Vec<BlobId> that the last checkpoint may not have deleted yet
    counters BLOB,             -- Counters
    profile  BLOB              -- Profile
) STRICT;

INSERT INTO volume (id, segment, dead) VALUES (0, 0, x'00');

CREATE TABLE node (
    id         INTEGER PRIMARY KEY,
    value      BLOB NOT NULL,    -- Node
    unfinished INTEGER NOT NULL, -- it has unsent work or a conflict, or is removed but was open
    last_used  INTEGER           -- NULL unless it has bytes that may be evicted
) STRICT;

CREATE INDEX node_unfinished ON node (id) WHERE unfinished;
CREATE INDEX node_last_used ON node (last_used) WHERE last_used IS NOT NULL;

CREATE TABLE entry (
    directory    INTEGER NOT NULL,
    name         BLOB NOT NULL,
    file         INTEGER NOT NULL,
    is_directory INTEGER NOT NULL,
    PRIMARY KEY (directory, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE log (
    sequence INTEGER PRIMARY KEY,
    value    BLOB NOT NULL -- Announcement
) STRICT;
