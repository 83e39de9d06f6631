-- A JSON list: the name, the dates and the public key of each.
ALTER TABLE doorward_accounts ADD COLUMN passkeys TEXT;
-- JSON: the hash and the expiry of the link with which the user chooses a way to sign in.
ALTER TABLE doorward_accounts ADD COLUMN setup_link TEXT;
-- 0 if none is known.
ALTER TABLE doorward_accounts ADD COLUMN last_sign_in BIGINT NOT NULL DEFAULT 0;

-- The order of listings.
CREATE INDEX doorward_accounts_by_login ON doorward_accounts ((COALESCE(email, username)));
