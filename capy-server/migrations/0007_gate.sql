-- Who let each person in, gave them further environments or vouched for them. No row is ever changed.
CREATE TABLE admissions (
    org_id   TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    email    TEXT NOT NULL,
    -- Counts one person's rows from 1.
    number   BIGINT NOT NULL,
    -- `joined`, `widened` or `vouched`.
    kind     TEXT NOT NULL,
    -- An address, or empty for the founder.
    by_email TEXT NOT NULL,
    created  BIGINT NOT NULL,
    PRIMARY KEY (org_id, email, number)
);

-- Earlier releases could empty `invited_by`. The audit log then has the invite, unless the person
-- has been there since before it, as the founder has.
CREATE INDEX invite_events ON events (org_id, target) WHERE action = 'invite';
INSERT INTO admissions (org_id, email, number, kind, by_email, created)
SELECT m.org_id, u.email, 1, 'joined', COALESCE(NULLIF(m.invited_by, ''), (
    SELECT e.email FROM events e
    WHERE e.action = 'invite' AND e.org_id = m.org_id AND e.target = u.email
    AND e.refused = '' AND e.email <> e.target AND e.created <= m.created
    ORDER BY e.id DESC LIMIT 1
), ''), m.created
FROM memberships m JOIN users u ON u.id = m.user_id;
DROP INDEX invite_events;
ALTER TABLE memberships DROP COLUMN invited_by;

-- The address of whoever last rotated the seed, or empty.
ALTER TABLE orgs ADD COLUMN phrase_maker TEXT NOT NULL DEFAULT '';
UPDATE orgs SET phrase_maker = COALESCE((
    SELECT e.email FROM events e WHERE e.org_id = orgs.id AND e.action = 'rotate-seed' AND e.refused = ''
    ORDER BY e.id DESC LIMIT 1
), '');

-- A change of environments is followed by a code, which vouches for nobody. Until that code is
-- made, the membership has the id of the admin who made the change.
ALTER TABLE memberships ADD COLUMN rescoped_by TEXT NOT NULL DEFAULT '';
ALTER TABLE invites ADD COLUMN vouches BIGINT NOT NULL DEFAULT 1;

-- When an environment last got its next key, in microseconds since 1970, or 0.
ALTER TABLE orgs ADD COLUMN rekeyed BIGINT NOT NULL DEFAULT 0;
UPDATE orgs SET rekeyed = 1 WHERE EXISTS (
    SELECT 1 FROM heads h JOIN revisions r USING (org_id, project, env, seq)
    WHERE h.org_id = orgs.id AND r.generation > 1
);

-- The rights that the device's member had when it was confirmed, as in `memberships`.
ALTER TABLE kept_devices ADD COLUMN rights TEXT NOT NULL DEFAULT '';
UPDATE kept_devices SET rights = (
    SELECT m.rights FROM devices d JOIN memberships m USING (org_id, user_id) WHERE d.id = kept_devices.device_id
);

-- A key in hex, without which the code gives nothing, or `erased` once the code is dead. It is
-- empty for a code from an earlier release.
ALTER TABLE invites ADD COLUMN share TEXT NOT NULL DEFAULT '';
ALTER TABLE deploys ADD COLUMN share TEXT NOT NULL DEFAULT '';

-- What ended a session or a device, as the field `cause` of a refusal has it.
ALTER TABLE barred_sessions ADD COLUMN cause TEXT NOT NULL DEFAULT 'unknown';
CREATE TABLE ended_devices (
    id      TEXT PRIMARY KEY,
    org_id  TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    user_id TEXT NOT NULL,
    cause   TEXT NOT NULL
);

-- The last key file that each machine wrote for an environment, and the key that it then had.
CREATE TABLE key_files (
    org_id     TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    email      TEXT NOT NULL,
    -- Empty where only the audit log of an earlier release told of it.
    machine    TEXT NOT NULL,
    project    TEXT NOT NULL,
    env        TEXT NOT NULL,
    generation BIGINT NOT NULL,
    key_check  TEXT NOT NULL,
    created    BIGINT NOT NULL,
    PRIMARY KEY (org_id, email, machine, project, env)
);
INSERT INTO key_files (org_id, email, machine, project, env, generation, key_check, created)
SELECT e.org_id, e.email, '', r.project, r.env, r.generation, r.key_check, MAX(e.created)
FROM events e JOIN heads h ON h.org_id = e.org_id AND h.project || '/' || h.env = e.target
JOIN revisions r ON r.org_id = h.org_id AND r.project = h.project AND r.env = h.env AND r.seq = h.seq
WHERE e.action = 'key-file' AND e.refused = '' AND EXISTS (
    SELECT 1 FROM revisions made
    WHERE made.org_id = r.org_id AND made.project = r.project AND made.env = r.env
    AND made.generation = r.generation AND made.key_check = r.key_check AND made.created <= e.created
)
GROUP BY e.org_id, e.email, r.project, r.env, r.generation, r.key_check;

-- The keys of an invite now count as held from the moment at which a machine claims it.
INSERT INTO former_masters (org_id, email, key_check)
SELECT DISTINCT i.org_id, i.email, o.key_check FROM invites i JOIN orgs o ON o.id = i.org_id
WHERE i.claimed_by <> '' AND i.used = 0 AND i.rights LIKE '% *'
ON CONFLICT DO NOTHING;
INSERT INTO exposures (org_id, email, project, env, seq)
SELECT DISTINCT i.org_id, i.email, h.project, h.env, h.seq FROM invites i JOIN heads h ON h.org_id = i.org_id
WHERE i.claimed_by <> '' AND i.used = 0 AND i.rights || ' ' LIKE '% ' || h.project || '/' || h.env || ' %'
ON CONFLICT (org_id, email, project, env) DO UPDATE SET seq = excluded.seq;
