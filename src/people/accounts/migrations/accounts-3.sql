-- Only tables are added. The release before this step reads doorward_accounts and doorward_links
-- with SELECT *, and its SQLite driver fails if they gain a column while it runs.

-- Everyone who has signed in with another provider than `password`, as that provider last described them.
CREATE TABLE doorward_people (
    provider TEXT NOT NULL,
    -- A hash that changes when the provider's id is given to another issuer.
    issuer TEXT NOT NULL,
    subject TEXT NOT NULL,
    -- JSON: the addresses, names and groups.
    profile TEXT NOT NULL,
    -- Each address in lower case and without its +tag, between spaces.
    mailboxes TEXT NOT NULL,
    created BIGINT NOT NULL,
    -- 0 if none is known.
    last_sign_in BIGINT NOT NULL,
    PRIMARY KEY (provider, issuer, subject)
);

-- Blocks, added groups and generations. Each replica keeps a copy, so rows are never deleted.
CREATE TABLE doorward_register (
    -- `user <provider id>:<subject>`, `account <id>`, `address <address>` or `tied <address>`.
    name TEXT PRIMARY KEY,
    -- JSON.
    entry TEXT NOT NULL,
    -- The value of doorward_changes when the row was last written.
    change_number BIGINT NOT NULL
);
CREATE INDEX doorward_register_by_change ON doorward_register (change_number);

-- One row. Each change to doorward_register raises it first, so changes commit in its order.
CREATE TABLE doorward_changes (latest BIGINT NOT NULL);
INSERT INTO doorward_changes (latest) VALUES (0);

-- The second factors of a directory's users. The columns are those of doorward_accounts.
CREATE TABLE doorward_directory_accounts (
    id TEXT PRIMARY KEY,
    -- The entry's id in the directory, and the name under which it was last found there.
    subject TEXT NOT NULL,
    login TEXT NOT NULL,
    epoch BIGINT NOT NULL,
    totp TEXT,
    passkeys TEXT,
    revision BIGINT NOT NULL
);

-- The issuer at which a linked identity exists.
CREATE TABLE doorward_link_issuers (
    provider TEXT NOT NULL,
    subject TEXT NOT NULL,
    issuer TEXT NOT NULL,
    PRIMARY KEY (provider, subject),
    FOREIGN KEY (provider, subject) REFERENCES doorward_links (provider, subject) ON DELETE CASCADE
);

-- The issuer that each provider had when these tables first saw it. A link without a row in
-- doorward_link_issuers was made by an earlier release, and belongs to that issuer.
CREATE TABLE doorward_first_issuers (
    provider TEXT PRIMARY KEY,
    issuer TEXT NOT NULL
);
