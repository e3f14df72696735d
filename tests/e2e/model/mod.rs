//! Seeded plays on a real server, each judged by a model that is a few maps.

mod dishonest;
mod honest;
mod member;
mod seeds;
mod world;
