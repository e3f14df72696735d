-- One text for SQLite and PostgreSQL: only TEXT and BIGINT, with times in seconds since 1970.
-- A released migration is never edited, since its checksum is stored.

CREATE TABLE wrap_keys (
    id      TEXT PRIMARY KEY,
    created BIGINT NOT NULL
);

CREATE TABLE users (
    id      TEXT PRIMARY KEY,
    email   TEXT NOT NULL UNIQUE,
    created BIGINT NOT NULL
);

CREATE TABLE login_codes (
    hash     TEXT PRIMARY KEY,
    email    TEXT NOT NULL,
    -- 1 if anyone could ask for it, and 0 if the operator made it.
    mailed   BIGINT NOT NULL,
    failures BIGINT NOT NULL,
    expires  BIGINT NOT NULL
);
CREATE INDEX login_codes_by_email ON login_codes (email);
CREATE INDEX login_codes_by_expiry ON login_codes (expires);

CREATE TABLE sessions (
    hash    TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    machine TEXT NOT NULL,
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL
);
CREATE INDEX sessions_by_user ON sessions (user_id);

CREATE TABLE orgs (
    id        TEXT PRIMARY KEY,
    key_check TEXT NOT NULL,
    created   BIGINT NOT NULL
);

-- A session serves all of a user's orgs. These have ended for one of them.
CREATE TABLE barred_sessions (
    hash   TEXT NOT NULL REFERENCES sessions (hash) ON DELETE CASCADE,
    org_id TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    PRIMARY KEY (hash, org_id)
);

-- `rights` is a role, then `rw` or `ro`, then `*` or the project ids in scope, apart by spaces.
CREATE TABLE memberships (
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    rights  TEXT NOT NULL,
    created BIGINT NOT NULL,
    PRIMARY KEY (org_id, user_id)
);
CREATE INDEX memberships_by_user ON memberships (user_id);

CREATE TABLE devices (
    id      TEXT PRIMARY KEY,
    org_id  TEXT NOT NULL,
    user_id TEXT NOT NULL,
    machine TEXT NOT NULL,
    name    TEXT NOT NULL,
    -- The id that it takes when a rotation is committed, or empty.
    next_id TEXT NOT NULL,
    created BIGINT NOT NULL,
    UNIQUE (org_id, user_id, machine),
    FOREIGN KEY (org_id, user_id) REFERENCES memberships (org_id, user_id) ON DELETE CASCADE
);

CREATE TABLE invites (
    id             TEXT PRIMARY KEY,
    org_id         TEXT NOT NULL,
    email          TEXT NOT NULL,
    rights         TEXT NOT NULL,
    issuer         TEXT NOT NULL,
    issuer_machine TEXT NOT NULL,
    -- The one machine that may finish redeeming it, or empty.
    claimed_by     TEXT NOT NULL,
    used           BIGINT NOT NULL,
    expires        BIGINT NOT NULL,
    FOREIGN KEY (org_id, issuer) REFERENCES memberships (org_id, user_id) ON DELETE CASCADE
);
CREATE INDEX invites_by_issuer ON invites (org_id, issuer);
CREATE INDEX invites_by_email ON invites (email);

CREATE TABLE blobs (
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    id      TEXT NOT NULL,
    created BIGINT NOT NULL,
    content TEXT NOT NULL,
    PRIMARY KEY (org_id, id)
);

CREATE TABLE revisions (
    org_id     TEXT NOT NULL,
    project    TEXT NOT NULL,
    env        TEXT NOT NULL,
    seq        BIGINT NOT NULL,
    parent     TEXT NOT NULL,
    blob_id    TEXT NOT NULL,
    seal       TEXT NOT NULL,
    generation BIGINT NOT NULL,
    key_check  TEXT NOT NULL,
    removed    BIGINT NOT NULL,
    created    BIGINT NOT NULL,
    PRIMARY KEY (org_id, project, env, seq),
    FOREIGN KEY (org_id, blob_id) REFERENCES blobs (org_id, id) ON DELETE CASCADE
);

CREATE INDEX revisions_by_blob ON revisions (org_id, blob_id);

CREATE TABLE heads (
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    project TEXT NOT NULL,
    env     TEXT NOT NULL,
    seq     BIGINT NOT NULL,
    PRIMARY KEY (org_id, project, env)
);

-- Where each head stood when a person lost access to it.
CREATE TABLE exposures (
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    email   TEXT NOT NULL,
    project TEXT NOT NULL,
    env     TEXT NOT NULL,
    seq     BIGINT NOT NULL,
    PRIMARY KEY (org_id, email, project, env)
);

CREATE TABLE events (
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    -- Microseconds since 1970 and a random part, in hex of fixed width.
    id      TEXT NOT NULL,
    created BIGINT NOT NULL,
    email   TEXT NOT NULL,
    action  TEXT NOT NULL,
    target  TEXT NOT NULL,
    -- Empty if it was allowed.
    refused TEXT NOT NULL,
    PRIMARY KEY (org_id, id)
);
