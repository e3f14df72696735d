-- When the membership ends by itself, or 0. It is apart from `rights`, which earlier clients replace whole.
ALTER TABLE memberships ADD COLUMN ends BIGINT NOT NULL DEFAULT 0;
-- The ids of the members with an end date through whom this one came in, each after a space.
ALTER TABLE memberships ADD COLUMN ends_with TEXT NOT NULL DEFAULT '';
CREATE INDEX memberships_by_end ON memberships (org_id, ends) WHERE ends > 0;

-- When the access that the invite gives ends, or 0.
ALTER TABLE invites ADD COLUMN ends BIGINT NOT NULL DEFAULT 0;

-- The former members whose last membership was ended by its date.
CREATE TABLE lapses (
    org_id TEXT NOT NULL REFERENCES orgs (id),
    email  TEXT NOT NULL,
    ended  BIGINT NOT NULL,
    PRIMARY KEY (org_id, email)
);
