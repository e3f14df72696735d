-- An unlock reads only these columns, so it finds each row in one tree and not in two.
-- `memberships` has no such index, since `rights` can be longer than PostgreSQL lets an entry be.
CREATE INDEX sessions_for_unlocks ON sessions (hash, user_id, machine, created, expires);
CREATE INDEX users_for_unlocks ON users (id, email);
CREATE INDEX devices_for_unlocks ON devices (user_id, org_id, machine, id, wrap_key);

-- Counts who joined, left or got another grant, so that a client can tell whether its pages fit together.
ALTER TABLE orgs ADD COLUMN roster_version BIGINT NOT NULL DEFAULT 0;
