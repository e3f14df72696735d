-- As JSON, the pipeline whose ID token must come with the code. It is empty for a code that needs none.
ALTER TABLE deploys ADD COLUMN pipeline TEXT NOT NULL DEFAULT '';

-- The oldest wrap key that a record may be using. An empty one may be using any.
ALTER TABLE devices ADD COLUMN wrap_key TEXT NOT NULL DEFAULT '';
ALTER TABLE invites ADD COLUMN wrap_key TEXT NOT NULL DEFAULT '';
ALTER TABLE deploys ADD COLUMN wrap_key TEXT NOT NULL DEFAULT '';

-- A retired key keeps its row, so that a replica with an older file does not make it required again.
ALTER TABLE wrap_keys ADD COLUMN retired BIGINT NOT NULL DEFAULT 0;
