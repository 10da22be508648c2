//! The names in a message, which its bytes do not show.

use serde::de::{DeserializeOwned, Error as _, Visitor, value::Error};
use serde_json::Value;

/// Those of variants and fields, in order, each once.
pub fn collect_names(value: &Value, names: &mut Vec<String>) {
    let mut add = |name: &String| names.extend((!names.contains(name)).then(|| name.clone()));
    match value {
        Value::String(variant) if variant.starts_with(char::is_uppercase) => add(variant),
        Value::Array(items) => items.iter().for_each(|item| collect_names(item, names)),
        Value::Object(fields) => {
            fields.keys().for_each(add);
            fields.values().for_each(|field| collect_names(field, names));
        }
        _ => {}
    }
}

/// Fails with the names of the variants that it is asked to choose from.
struct Variants;

impl<'de> serde::Deserializer<'de> for Variants {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom("not an enum"))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &[&str],
        _: V,
    ) -> Result<V::Value, Error> {
        Err(Error::custom(variants.join(" ")))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

pub fn variants<T: DeserializeOwned>() -> String {
    T::deserialize(Variants).err().unwrap().to_string()
}

pub fn assert_extends(now: &str, pinned: &str) {
    assert!(format!("{now} ").starts_with(&format!("{pinned} ")), "{now}\nwas\n{pinned}");
}
