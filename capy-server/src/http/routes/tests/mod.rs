//! Tests that walk the route table, so that a new route fails them until it is covered.

mod access_table;
mod approvals;
mod codes;
mod contention;
mod endings;
mod guarding;
mod guards;
mod history;
mod in_flight;
mod passkeys;
mod plain_party;
mod proofs;
mod requests;
mod roster;
mod rules;
mod world;
