-- Version 1. Keys and values are text where they are UTF-8, and blobs otherwise.

-- One row: whose ledger this is, and how far the other tables go.
CREATE TABLE mirror (
    service TEXT NOT NULL, -- after a succession, the successor
    idx INTEGER,   -- null until the first state is in
    batch INTEGER, -- null until that service's first state is in
    proof BLOB     -- that the batch committed
);

CREATE TABLE transactions (
    idx INTEGER PRIMARY KEY,
    time INTEGER NOT NULL, -- milliseconds since 1970
    client TEXT NOT NULL,
    procedure TEXT NOT NULL,
    arguments TEXT NOT NULL,
    result TEXT,
    error TEXT
);
CREATE INDEX transactions_by_time ON transactions (time);
CREATE INDEX transactions_by_client ON transactions (client);
CREATE INDEX transactions_by_procedure ON transactions (procedure);

CREATE TABLE changes (
    idx INTEGER NOT NULL,
    space TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT -- null if the key was deleted
);
CREATE INDEX changes_by_idx ON changes (idx);
CREATE INDEX changes_by_key ON changes (key, space);

CREATE TABLE state (
    space TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (key, space)
) WITHOUT ROWID;
