-- Columns are what queries need. The rest of each record is one value, encoded with postcard.

CREATE TABLE settings (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;

CREATE TABLE invitations (
    digest BLOB PRIMARY KEY,
    name TEXT NOT NULL,
    read_only INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    revoked INTEGER NOT NULL DEFAULT 0,
    used_by INTEGER
) WITHOUT ROWID;

CREATE TABLE clients (
    id INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id < 65536),
    key BLOB NOT NULL UNIQUE,
    name TEXT NOT NULL,
    read_only INTEGER NOT NULL,
    -- `revoke` writes 'revoking'. The server writes 'revoked' once it has cleared the marks.
    standing TEXT NOT NULL CHECK (standing IN ('active', 'revoking', 'revoked')),
    last_seen INTEGER NOT NULL
);

CREATE TABLE progress (client INTEGER PRIMARY KEY, record BLOB NOT NULL);

-- What revoking a client undid, as announcements to apply if it is invited again.
CREATE TABLE suspended (client INTEGER PRIMARY KEY, record BLOB NOT NULL);

CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    inode BLOB,
    unsaved_by INTEGER,
    -- NULL unless it is on the disk and large enough to be the base of a delta.
    size INTEGER,
    record BLOB NOT NULL
);
CREATE INDEX files_by_size ON files (size) WHERE size IS NOT NULL;
CREATE INDEX files_by_inode ON files (inode) WHERE inode IS NOT NULL;
CREATE INDEX unsaved_files ON files (unsaved_by) WHERE unsaved_by IS NOT NULL;

CREATE TABLE slots (
    directory INTEGER NOT NULL,
    name BLOB NOT NULL,
    shown INTEGER,
    held_by INTEGER,
    held_at INTEGER,
    record BLOB NOT NULL,
    PRIMARY KEY (directory, name)
) WITHOUT ROWID;
CREATE INDEX held_slots ON slots (held_by, held_at) WHERE held_by IS NOT NULL;

CREATE TABLE debts (
    client INTEGER NOT NULL,
    version INTEGER NOT NULL,
    -- NULL for a refused version, which holds no removal back.
    sequence INTEGER,
    record BLOB NOT NULL,
    PRIMARY KEY (client, version)
) WITHOUT ROWID;
CREATE INDEX debts_by_age ON debts (client, sequence);

CREATE TABLE aliases (
    client INTEGER NOT NULL,
    seen BLOB NOT NULL,
    record BLOB NOT NULL,
    PRIMARY KEY (client, seen)
) WITHOUT ROWID;

-- Who has lately used each file. `shared_through` is the last period in which it counts as shared.
CREATE TABLE uses (file INTEGER PRIMARY KEY, shared_through INTEGER, record BLOB NOT NULL);
CREATE INDEX shared_files ON uses (shared_through) WHERE shared_through IS NOT NULL;
CREATE TRIGGER forget_uses AFTER DELETE ON files BEGIN DELETE FROM uses WHERE file = old.id; END;

CREATE TABLE file_groups (id INTEGER PRIMARY KEY, name BLOB NOT NULL UNIQUE);

-- An index of the memberships in the files' records.
CREATE TABLE memberships (
    file INTEGER NOT NULL,
    file_group INTEGER NOT NULL,
    position INTEGER NOT NULL,
    PRIMARY KEY (file, file_group)
) WITHOUT ROWID;
CREATE INDEX members_in_order ON memberships (file_group, position);
CREATE TRIGGER forget_memberships AFTER DELETE ON files
    BEGIN DELETE FROM memberships WHERE file = old.id; END;

CREATE TABLE promises (
    directory INTEGER NOT NULL,
    client INTEGER NOT NULL,
    PRIMARY KEY (directory, client)
) WITHOUT ROWID;

-- For each client, what has changed and the number of its latest change.
CREATE TABLE journal (
    client INTEGER NOT NULL,
    topic BLOB NOT NULL,
    number INTEGER NOT NULL,
    PRIMARY KEY (client, topic)
) WITHOUT ROWID;
CREATE INDEX journal_in_order ON journal (client, number);
