-- How many rotations have handed keys over, which also numbers them; and 1 once the org has moved away.
ALTER TABLE orgs ADD COLUMN rotations BIGINT NOT NULL DEFAULT 0;
ALTER TABLE orgs ADD COLUMN moved BIGINT NOT NULL DEFAULT 0;

-- A new key, sealed under the one before it and then under the wrap key.
CREATE TABLE hand_overs (
    id         TEXT PRIMARY KEY,
    org_id     TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    rotation   BIGINT NOT NULL,
    -- Empty for the master key.
    project_id TEXT NOT NULL,
    wrapped    TEXT NOT NULL
);
CREATE INDEX hand_overs_by_rotation ON hand_overs (org_id, rotation, project_id);

-- The rotations that a device has yet to follow.
CREATE TABLE kept_devices (
    device_id TEXT NOT NULL REFERENCES devices (id) ON DELETE CASCADE ON UPDATE CASCADE,
    rotation  BIGINT NOT NULL,
    PRIMARY KEY (device_id, rotation)
);

-- The rotations that a deploy token has outlived.
CREATE TABLE kept_deploys (
    deploy_id TEXT NOT NULL REFERENCES deploys (id) ON DELETE CASCADE,
    rotation  BIGINT NOT NULL,
    PRIMARY KEY (deploy_id, rotation)
);

-- The master keys of each person who has lost the right to them.
CREATE TABLE former_masters (
    org_id    TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    email     TEXT NOT NULL,
    key_check TEXT NOT NULL,
    PRIMARY KEY (org_id, email, key_check)
);
-- Earlier releases did not record this. So everyone who lost access counts, unless they are gone
-- and the org then had an environment that they did not lose.
INSERT INTO former_masters (org_id, email, key_check)
SELECT DISTINCT x.org_id, x.email, r.key_check
FROM exposures x JOIN revisions r USING (org_id, project, env, seq)
WHERE EXISTS (
    SELECT 1 FROM memberships m JOIN users u ON u.id = m.user_id WHERE m.org_id = x.org_id AND u.email = x.email
) OR NOT EXISTS (
    SELECT 1 FROM revisions other WHERE other.org_id = x.org_id AND other.created < r.created AND NOT EXISTS (
        SELECT 1 FROM exposures y
        WHERE y.org_id = x.org_id AND y.email = x.email AND y.project = other.project AND y.env = other.env
    )
);

-- The revisions that a repair took off their chain, as JSON. Their blobs stay where they are.
CREATE TABLE skipped_revisions (
    org_id   TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    id       TEXT NOT NULL,
    created  BIGINT NOT NULL,
    revision TEXT NOT NULL,
    PRIMARY KEY (org_id, id)
);

-- `maker` is who answers for a token, and changes when an admin takes it over.
ALTER TABLE deploys ADD COLUMN minted_by TEXT NOT NULL DEFAULT '';
UPDATE deploys SET minted_by = maker;

-- An address, or empty for the founder. For the members so far, the audit log has it.
ALTER TABLE memberships ADD COLUMN invited_by TEXT NOT NULL DEFAULT '';
CREATE INDEX invite_events ON events (org_id, target) WHERE action = 'invite';
UPDATE memberships SET invited_by = COALESCE((
    SELECT e.email FROM events e
    WHERE e.action = 'invite' AND e.org_id = memberships.org_id AND e.refused = '' AND e.email <> e.target
    AND e.target = (SELECT email FROM users WHERE id = memberships.user_id) AND e.created <= memberships.created
    ORDER BY e.id DESC LIMIT 1
), '');
DROP INDEX invite_events;
