//! `import`'s parsers, which `cargo-capy` does not export.
#![allow(dead_code)]

#[path = "../../cargo-capy/src/formats/envelope.rs"]
mod envelope;
#[path = "../../cargo-capy/src/formats/flatten.rs"]
mod flatten;
#[path = "../../cargo-capy/src/formats/json.rs"]
mod json;
#[path = "../../cargo-capy/src/formats/lines.rs"]
mod lines;
#[path = "../../cargo-capy/src/formats/naming.rs"]
mod naming;
#[path = "../../cargo-capy/src/formats/toml.rs"]
mod toml;
#[path = "../../cargo-capy/src/formats/tree.rs"]
mod tree;
#[path = "../../cargo-capy/src/formats/yaml.rs"]
mod yaml;

/// Whatever the text, the result is values or a flaw. A message never shows a value.
pub fn import(format: &str, text: &str) {
    let tree = match format {
        "json" => json::parse(text),
        "yaml" => yaml::parse(text),
        "toml" => toml::parse(text),
        _ if lines::is_vercels(text) => lines::vercel(text),
        _ => lines::docker(text),
    };
    let flat = tree
        .and_then(envelope::open)
        .and_then(|(fields, _)| flatten::Flat::of(&fields, &naming::Naming::default()));
    let flaws = flat.map_or_else(|flaw| vec![flaw], |flat| flat.left_out);
    // The corpus has this in its values, and no name can hold it.
    assert!(flaws.iter().all(|flaw| !flaw.cause.contains("c@nary")));
}
