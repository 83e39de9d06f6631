CREATE TABLE doorward_accounts (
    id TEXT PRIMARY KEY,
    email TEXT UNIQUE,
    username TEXT UNIQUE,
    name TEXT,
    password_hash TEXT,
    -- A JSON list.
    member_of TEXT NOT NULL,
    disabled BIGINT NOT NULL,
    -- Sessions and reset links of an earlier epoch are refused.
    epoch BIGINT NOT NULL,
    -- JSON: the secret, the last step that was used, and the hashes of the recovery codes.
    totp TEXT,
    created BIGINT NOT NULL,
    -- Counts writes, so that none overwrites another.
    revision BIGINT NOT NULL
);

CREATE TABLE doorward_links (
    provider TEXT NOT NULL,
    subject TEXT NOT NULL,
    account TEXT NOT NULL REFERENCES doorward_accounts (id) ON DELETE CASCADE,
    label TEXT NOT NULL,
    PRIMARY KEY (provider, subject),
    UNIQUE (account, provider)
);
