//! Decisions on revisions that were made in memory.
