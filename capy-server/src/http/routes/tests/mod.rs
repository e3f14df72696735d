//! Tests that walk the route table, so that a new route fails them until it is covered.

mod access_table;
mod in_flight;
mod rules;
mod world;
