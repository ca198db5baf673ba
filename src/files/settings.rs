//! TOML settings, with environment variables on top.

use super::{FileError, read_text};
use config::{Config, FileFormat, Value, ValueKind};
use serde::de::{self, DeserializeOwned, Visitor};
use std::path::Path;

/// Reads TOML settings. With a `prefix`, variables named `<prefix>_<SETTING>` override the file;
/// those for the settings in `lists` are split at commas.
pub(crate) fn read_settings<T: DeserializeOwned>(
    path: &Path,
    prefix: Option<&str>,
    lists: &[&str],
) -> Result<T, FileError> {
    let hint = prefix.map(|prefix| format!(" or in the {prefix}_* variables")).unwrap_or_default();
    let refuse = |problem: &dyn ToString| {
        let problem = problem.to_string();
        FileError::content(path, format!("{}; correct it in this file{hint}", problem.trim_end()))
    };
    let mut layers =
        Config::builder().add_source(config::File::from_str(&read_text(path)?, FileFormat::Toml));
    let prefix = prefix.map(|prefix| format!("{prefix}_").to_lowercase());
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy().into_owned();
        let lowered = name.to_lowercase();
        let Some(setting) = prefix.as_ref().and_then(|prefix| lowered.strip_prefix(prefix)) else {
            continue;
        };
        // Not an error, because Kubernetes sets variables after the names of its services.
        if !field_names::<T>().contains(&setting) {
            let name = crate::text::printable(&name);
            tracing::warn!("the variable {name} names no setting, and is ignored");
            continue;
        }
        // It stays text until the setting's type asks for a number, so 007 is not 7 in a path.
        let text = value.to_str().ok_or_else(|| refuse(&format!("{name} is not UTF-8")))?;
        let value: ValueKind = if lists.contains(&setting) {
            let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
            items.collect::<Vec<_>>().into()
        } else {
            text.into()
        };
        layers = layers
            .set_override(setting, Value::new(Some(&name), value))
            .map_err(|error| refuse(&error))?;
    }
    layers.build().and_then(Config::try_deserialize).map_err(|error| refuse(&error))
}

/// The fields of the struct `T`, which its `Deserialize` announces before it reads anything.
fn field_names<T: DeserializeOwned>() -> &'static [&'static str] {
    struct Listener<'a>(&'a mut &'static [&'static str]);

    impl<'de> de::Deserializer<'de> for Listener<'_> {
        type Error = de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("there is nothing to read"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut names: &[&str] = &[];
    let _ = T::deserialize(Listener(&mut names));
    names
}
