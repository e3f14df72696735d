-- What lets the server ask the identity provider about a person again, from their newest login there.
CREATE TABLE refresh_grants (
    email         TEXT PRIMARY KEY,
    -- The refresh token under the wrap key. It is empty once the provider has refused it.
    wrapped       TEXT NOT NULL,
    logged_in     BIGINT NOT NULL,
    -- When the provider last vouched for them.
    confirmed     BIGINT NOT NULL,
    -- No replica asks before this, since another is asking or has just failed to.
    not_before    BIGINT NOT NULL,
    -- When the provider first gave no answer since then, or 0.
    failing_since BIGINT NOT NULL,
    -- `refused` or `unanswered` once that has ended their sessions, and otherwise empty.
    doubt         TEXT NOT NULL
);
CREATE INDEX refresh_grants_by_age ON refresh_grants (confirmed);
