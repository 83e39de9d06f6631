//! The JSON Schema of the config, made from the types that read it.

mod reference;

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::addresses::{AddressKeys, AddressesFile};
use super::file::ConfigFile;
use super::yaml::{At, List, Nullable, Ordered, Parsed, ShortOr};

/// The reference of every key, as Markdown.
pub fn reference() -> String {
    reference::markdown(schema())
}

/// For editors, and as lenient as the reader: a single value for a list, a variable for anything.
pub fn schema() -> Value {
    SchemaSettings::draft07()
        .with_transform(RecursiveTransform(drop_null))
        .with_transform(Loosen)
        .into_generator()
        .into_root_schema_for::<ConfigFile>()
        .into()
}

/// An optional key can be left out, but not left empty.
fn drop_null(schema: &mut Schema) {
    schema.remove("format");
    schema.remove("default");
    if schema.remove("nullable").is_some() {
        return;
    }
    for key in ["type", "enum", "anyOf"] {
        let Some(Value::Array(choices)) = schema.get_mut(key) else { continue };
        choices.retain(|choice| {
            !choice.is_null()
                && choice != "null"
                && choice.get("type").is_none_or(|kind| kind != "null")
        });
        if let ([only], "type") = (&choices.clone()[..], key) {
            schema.insert(key.into(), only.clone());
        }
    }
}

#[derive(Clone)]
struct Loosen;

impl schemars::transform::Transform for Loosen {
    fn transform(&mut self, schema: &mut Schema) {
        schemars::transform::transform_subschemas(self, schema);
        let variable = json!({ "type": "string", "pattern": "\\$\\{" });
        let also = match schema.get("type").and_then(Value::as_str) {
            Some("array") => schema.get("items").cloned().unwrap_or_default(),
            Some("string") if schema.get("enum").is_some() => variable,
            Some("string") => {
                return drop(schema.insert("type".into(), json!(["string", "number", "boolean"])));
            }
            Some("integer" | "boolean") => json!({ "type": "string" }),
            _ => return,
        };
        let description = schema.remove("description");
        *schema = json_schema!({ "anyOf": [schema, also] });
        schema.ensure_object().extend(description.map(|text| ("description".into(), text)));
    }
}

macro_rules! shapes {
    ($([$($generics:tt)*] $wrapper:ty, |$generator:ident| $schema:expr;)*) => {$(
        impl<$($generics)*> JsonSchema for $wrapper {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                $schema
            }
        }
    )*};
}

shapes! {
    [T: JsonSchema] At<T>, |of| of.subschema_for::<T>();
    [T: JsonSchema] List<T>, |of| json_schema!({ "type": "array", "minItems": 1, "items": of.subschema_for::<T>() });
    [K, V: JsonSchema] Ordered<K, V>, |of| json_schema!({ "type": "object", "additionalProperties": of.subschema_for::<V>() });
    [T: JsonSchema] Nullable<T>, |of| json_schema!({ "nullable": true, "anyOf": [of.subschema_for::<T>(), { "type": "null" }] });
    [S: JsonSchema, L: JsonSchema] ShortOr<S, L>, |of| json_schema!({ "anyOf": [of.subschema_for::<S>(), of.subschema_for::<L>()] });
    [T] Parsed<T>, |_of| match kind_of::<T>() {
        "boolean" => json_schema!({ "type": "boolean" }),
        "number" => json_schema!({ "type": "number" }),
        kind => json_schema!({ "type": "string", "title": kind }),
    };
    [] AddressesFile, |of| json_schema!({ "anyOf": [of.subschema_for::<List<String>>(), of.subschema_for::<AddressKeys>()] });
}

/// What the reference calls text that is parsed as a `T`.
fn kind_of<T>() -> &'static str {
    match std::any::type_name::<T>().rsplit("::").next().unwrap_or_default() {
        "Span" => "duration",
        "Size" => "size",
        "Switch" => "boolean",
        "Date" => "date",
        "Share" => "number",
        "RateLimit" => "rate",
        "Origin" | "PublicUrl" | "DirectoryUrl" | "WebUrl" => "URL",
        "Network" => "network",
        "Listen" => "address and port",
        "PlainPath" => "path",
        "HostPattern" | "Host" => "host",
        "MethodName" => "method",
        _ => "text",
    }
}
