-- How long an environment's leases last, and until when those from before that was last set can.
CREATE TABLE lease_terms (
    org_id        TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    project       TEXT NOT NULL,
    env           TEXT NOT NULL,
    seconds       BIGINT NOT NULL,
    earlier_until BIGINT NOT NULL,
    PRIMARY KEY (org_id, project, env)
);

-- Counts the pushes and the losses of access, so that every replica can wake its waiting requests.
ALTER TABLE orgs ADD COLUMN changes BIGINT NOT NULL DEFAULT 0;
