//! The OpenAPI document, made from the route table and from each handler's own signature.

use std::sync::LazyLock;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Census, Refusal};
use capy_core::{Blob, BlobId, EnvName, OrgId, ProjectId, RecordId};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use super::page::Asset;
use super::rotations::Rotated;
use super::{Route, table};
use crate::audit::AuditContext;
use crate::http::caller::Unscreened;
use crate::http::caller::{KnowsFiles, KnowsGuards};
use crate::http::extract::{Body, Path, Query, Text};
use crate::model::caller::{Admin, Caller, Owner, Visitor, Writer};
use crate::model::member::{Member, User};

/// An extractor or a reply, which adds what it means to an operation.
pub(super) trait Part {
    fn describe(_operation: &mut Value, _schemas: &mut SchemaGenerator) {}
}

impl<T> Part for State<T> {}
impl Part for AuditContext {}
impl Part for KnowsFiles {}
impl Part for KnowsGuards {}
impl Part for Asset {}
impl<T> Part for Path<T> {}

macro_rules! callers {
    ($($caller:ty: $who:literal),*) => {$(
        impl Part for $caller {
            fn describe(operation: &mut Value, _: &mut SchemaGenerator) {
                operation["security"] = json!([{"session": []}]);
                operation["description"] = json!(concat!("For ", $who, "."));
            }
        }
    )*};
}
callers!(
    User: "anyone with a session",
    Unscreened: "members and invitees",
    Caller<Visitor>: "members and invitees",
    Caller<Member>: "members",
    Caller<Writer>: "members who are not read-only",
    Caller<Admin>: "admins",
    Caller<Owner>: "owners"
);

fn content<T: JsonSchema>(media_type: &str, schemas: &mut SchemaGenerator) -> Value {
    json!({media_type: {"schema": schemas.subschema_for::<T>()}})
}

impl<T: JsonSchema> Part for Body<T> {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        operation["requestBody"] =
            json!({"required": true, "content": content::<T>("application/json", schemas)});
    }
}

impl Part for Text {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        operation["requestBody"] = json!({"content": content::<Blob>("text/plain", schemas)});
    }
}

impl<T: JsonSchema> Part for Query<T> {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        let fields = T::json_schema(schemas).to_value();
        for (name, schema) in fields["properties"].as_object().into_iter().flatten() {
            add_parameter(
                operation,
                json!({"name": name, "in": "query", "schema": schema}),
            );
        }
    }
}

impl<T: Part, E> Part for Result<T, E> {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        T::describe(operation, schemas);
    }
}

impl Part for StatusCode {}

impl<T: JsonSchema> Part for Json<T> {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        operation["responses"]["2XX"]["content"] = content::<T>("application/json", schemas);
    }
}

impl Part for Rotated {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        operation["responses"]["200"] = json!({
            "description": "Done, with `census`",
            "content": content::<Census>("application/json", schemas),
        });
    }
}

impl Part for String {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        operation["responses"]["2XX"]["content"] = content::<Self>("text/plain", schemas);
    }
}

impl Part for &'static str {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
        <String as Part>::describe(operation, schemas);
    }
}

/// A handler whose arguments and reply are all [`Part`]s.
pub(super) trait Signature<Arguments> {
    fn describe(operation: &mut Value, schemas: &mut SchemaGenerator);
}

macro_rules! signatures {
    ($(($($argument:ident)*))*) => {$(
        impl<H, R, $($argument: Part),*> Signature<($($argument,)*)> for H
        where
            H: FnOnce($($argument),*) -> R,
            R: Future<Output: Part>,
        {
            fn describe(operation: &mut Value, schemas: &mut SchemaGenerator) {
                $($argument::describe(operation, schemas);)*
                R::Output::describe(operation, schemas);
            }
        }
    )*};
}
signatures!(() (A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E F));

fn add_parameter(operation: &mut Value, parameter: Value) {
    operation["parameters"]
        .as_array_mut()
        .expect("every operation starts with the list")
        .push(parameter);
}

/// The names between braces in a route's path.
fn path_parameters(path: &str) -> impl Iterator<Item = &str> {
    path.split('/')
        .filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'))
}

fn operation(route: &Route, schemas: &mut SchemaGenerator) -> Value {
    let refusal = content::<Refusal>("application/json", schemas);
    let refused = json!({"description": "Refused", "content": refusal});
    let mut operation = json!({
        "summary": route.summary,
        "parameters": [],
        "responses": {"2XX": {"description": "Done"}, "4XX": refused, "5XX": refused},
    });
    for name in path_parameters(route.path) {
        let schema = match name {
            "org" => schemas.subschema_for::<OrgId>(),
            "project" => schemas.subschema_for::<ProjectId>(),
            "env" => schemas.subschema_for::<EnvName>(),
            "blob" => schemas.subschema_for::<BlobId>(),
            _ => schemas.subschema_for::<RecordId>(),
        };
        add_parameter(
            &mut operation,
            json!({"name": name, "in": "path", "required": true, "schema": schema}),
        );
    }
    (route.describe)(&mut operation, schemas);
    operation
}

pub(crate) fn document() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut schemas = settings.into_generator();
    let mut paths = json!({});
    for route in table() {
        let method = route.method.as_str().to_lowercase();
        paths[route.path][method] = operation(&route, &mut schemas);
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "capy-server", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": {"session": {"type": "http", "scheme": "bearer"}},
        },
    })
}

pub(super) async fn serve() -> Json<Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(document);
    Json(DOCUMENT.clone())
}
