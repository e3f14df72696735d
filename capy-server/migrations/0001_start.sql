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
    hash    TEXT PRIMARY KEY,
    email   TEXT NOT NULL,
    expires BIGINT NOT NULL
);

CREATE TABLE sessions (
    hash    TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL
);
CREATE INDEX sessions_by_user ON sessions (user_id);

CREATE TABLE orgs (
    id        TEXT PRIMARY KEY,
    key_check TEXT NOT NULL,
    created   BIGINT NOT NULL
);

CREATE TABLE memberships (
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    role    TEXT NOT NULL,
    created BIGINT NOT NULL,
    PRIMARY KEY (org_id, user_id)
);
CREATE INDEX memberships_by_user ON memberships (user_id);

CREATE TABLE devices (
    id      TEXT PRIMARY KEY,
    org_id  TEXT NOT NULL,
    user_id TEXT NOT NULL,
    name    TEXT NOT NULL,
    created BIGINT NOT NULL,
    FOREIGN KEY (org_id, user_id) REFERENCES memberships (org_id, user_id) ON DELETE CASCADE
);
CREATE INDEX devices_by_member ON devices (org_id, user_id);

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

CREATE TABLE heads (
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    project TEXT NOT NULL,
    env     TEXT NOT NULL,
    seq     BIGINT NOT NULL,
    PRIMARY KEY (org_id, project, env)
);
