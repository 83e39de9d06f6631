//! The config reference, as Markdown made from the schema.

use serde_json::Value;

const INTRODUCTION: &str = "\
# Config reference

Every key, in alphabetical order within its section. [Configuration](configuration.md) has the syntax.
This page is generated from the types that read the file, by `doorward schema --markdown`.
";

pub fn markdown(schema: Value) -> String {
    let mut writer = Writer {
        definitions: &schema["definitions"],
        sections: vec![Section { schema: &schema, title: "Top level".into(), path: String::new() }],
    };
    let (mut page, mut next) = (String::from(INTRODUCTION), 0);
    while let Some(Section { schema: section, title, path }) = writer.sections.get(next).cloned() {
        page += &format!("\n## {title}\n\n| Key | Value | Meaning |\n|---|---|---|\n");
        for (key, schema) in section["properties"].as_object().into_iter().flatten() {
            let path = if next == 0 { key.clone() } else { format!("{path}.{key}") };
            let required = section["required"]
                .as_array()
                .is_some_and(|keys| keys.contains(&key.as_str().into()));
            let meaning = schema["description"].as_str().unwrap_or_default().replace('\n', " ");
            page += &format!(
                "| `{key}` | {} | {}{meaning} |\n",
                writer.describe(schema, &path),
                if required { "**Required.** " } else { "" }
            );
        }
        next += 1;
    }
    page.trim_end().into()
}

struct Writer<'s> {
    definitions: &'s Value,
    sections: Vec<Section<'s>>,
}

/// Each map gets a section. Unless its schema has a title, it is named after its path.
#[derive(Clone)]
struct Section<'s> {
    schema: &'s Value,
    title: String,
    /// The first keys that lead to it.
    path: String,
}

impl<'s> Writer<'s> {
    fn describe(&mut self, schema: &'s Value, path: &str) -> String {
        if let Some(name) = schema["$ref"].as_str().and_then(|path| path.rsplit('/').next()) {
            return match name {
                "SecretFile" => "`{ file: PATH }`".into(),
                "ConditionFile" => self.describe(&self.definitions[name], "condition"),
                _ => self.describe(&self.definitions[name], path),
            };
        }
        if let Some(choices) = schema["anyOf"].as_array().or(schema["allOf"].as_array()) {
            // What follows one of these only makes the schema lenient.
            let loosened = matches!(
                choices[0]["type"].as_str(),
                Some("array" | "string" | "integer" | "boolean")
            );
            let shown = &choices[..if loosened { 1 } else { choices.len() }];
            return shown
                .iter()
                .map(|choice| self.describe(choice, path))
                .collect::<Vec<_>>()
                .join(" or ");
        }
        if let Some(words) = schema["enum"].as_array() {
            return words
                .iter()
                .filter_map(Value::as_str)
                .map(|word| format!("`{word}`"))
                .collect::<Vec<_>>()
                .join(", ");
        }
        match schema["type"].as_str() {
            Some("array") => format!("list of {}", self.describe(&schema["items"], path)),
            Some("object") if schema["properties"].is_null() => {
                format!("map of names to {}", self.describe(&schema["additionalProperties"], path))
            }
            Some("object") => self.link(schema, path),
            Some("integer") => "number".into(),
            Some("boolean") => "true or false".into(),
            Some("null") => "`null`".into(),
            _ => schema["title"].as_str().unwrap_or("text").into(),
        }
    }

    fn link(&mut self, section: &'s Value, path: &str) -> String {
        let known = self
            .sections
            .iter()
            .find(|known| std::ptr::eq(known.schema, section))
            .map(|known| known.title.clone());
        let title = known.unwrap_or_else(|| {
            let title = section["title"].as_str().unwrap_or(path);
            self.sections.push(Section { schema: section, title: title.into(), path: path.into() });
            title.into()
        });
        format!("[{title}](#{})", title.to_lowercase().replace('.', "").replace(' ', "-"))
    }
}
