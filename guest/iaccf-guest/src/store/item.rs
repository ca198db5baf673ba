//! One stored value.

use super::{checked_name, load, raw, save};
use crate::Result;
use core::marker::PhantomData;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// One stored value, which may be absent: `const CONFIG: Item<Config> = Item::new("config");`.
pub struct Item<V> {
    name: &'static str,
    kind: PhantomData<fn() -> V>,
}

impl<V: Serialize + DeserializeOwned> Item<V> {
    /// The item of this name, which has no `/`.
    pub const fn new(name: &'static str) -> Item<V> {
        Item { name: checked_name(name), kind: PhantomData }
    }

    /// The value. It is an error if what is stored is not a `V`.
    pub fn get(&self) -> Result<Option<V>> {
        load(self.name.as_bytes())
    }

    /// Stores the value.
    pub fn set(&self, value: &V) -> Result<()> {
        save(self.name.as_bytes(), value)
    }

    /// Stores and returns what `change` makes of the value.
    pub fn update(&self, change: impl FnOnce(Option<V>) -> Result<V>) -> Result<V> {
        let value = change(self.get()?)?;
        self.set(&value).map(|()| value)
    }

    /// Removes the value, if there is one.
    pub fn remove(&self) {
        raw::delete(self.name.as_bytes());
    }
}
