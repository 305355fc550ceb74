//! The list of the schedulers and AQMs that a program has added.

use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::extension::{Aqm, Discipline, KeyError, Keys};
use crate::settings::{Node, SettingError, Table};
use crate::units::Nanos;

type Made<T> = Result<Arc<T>, KeyError>;
type ReadDiscipline = dyn Fn(&Keys, &[Option<Nanos>]) -> Made<dyn Discipline> + Send + Sync;
type ReadAqm = dyn Fn(&Keys) -> Made<dyn Aqm> + Send + Sync;

/// A name that configurations may use, with its keys and what reads them.
pub(crate) struct Registration<R: ?Sized> {
    pub name: &'static str,
    pub keys: &'static [&'static str],
    pub read: Box<R>,
}

/// The schedulers and AQMs that a program adds to Laneway's own.
#[derive(Default)]
pub struct Extensions {
    pub(crate) schedulers: Vec<Registration<ReadDiscipline>>,
    pub(crate) aqms: Vec<Registration<ReadAqm>>,
}

static INSTALLED: OnceLock<Extensions> = OnceLock::new();

impl Extensions {
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets a policy have `scheduler: name`, with these `keys` beside `limit`, `shared` and `aqm`.
    /// `read` gets them, and each class's `deadline`. A name takes the place of Laneway's own, so that
    /// no later release can take it away.
    pub fn scheduler<D: Discipline>(
        mut self,
        name: &'static str,
        keys: &'static [&'static str],
        read: fn(&Keys, &[Option<Nanos>]) -> Result<D, KeyError>,
    ) -> Self {
        let read: Box<ReadDiscipline> =
            Box::new(move |keys, classes| Ok(Arc::new(read(keys, classes)?)));
        self.schedulers.push(Registration { name, keys, read });
        self
    }

    /// Likewise lets an `aqm` have `type: name`, with these `keys` beside `ecn`.
    pub fn aqm<A: Aqm>(
        mut self,
        name: &'static str,
        keys: &'static [&'static str],
        read: fn(&Keys) -> Result<A, KeyError>,
    ) -> Self {
        let read: Box<ReadAqm> = Box::new(move |keys| Ok(Arc::new(read(keys)?)));
        self.aqms.push(Registration { name, keys, read });
        self
    }
}

/// Makes `extensions` known to every configuration that this process reads. Returns whether it did,
/// which is only if none has been read yet.
pub fn install(extensions: Extensions) -> bool {
    INSTALLED.set(extensions).is_ok()
}

pub(crate) fn installed() -> &'static Extensions {
    INSTALLED.get_or_init(Extensions::new)
}

/// A registered scheduler or AQM, as its keys made it.
pub(crate) struct Configured<T: ?Sized> {
    pub name: &'static str,
    /// Its keys' values, by which two are compared.
    values: Vec<Option<Vec<String>>>,
    pub made: Arc<T>,
}

impl<T: ?Sized> Configured<T> {
    pub fn new<R: ?Sized>(
        from: &Registration<R>,
        table: &Table,
        made: Made<T>,
    ) -> Result<Self, SettingError> {
        let texts =
            |node: &Node| node.items().iter().flat_map(Node::text).map(str::to_owned).collect();
        let values = from.keys.iter().map(|key| table.get(key).map(texts)).collect();
        Ok(Self { name: from.name, values, made: made.map_err(|error| error.0)? })
    }
}

impl<T: ?Sized> Clone for Configured<T> {
    fn clone(&self) -> Self {
        Self { name: self.name, values: self.values.clone(), made: self.made.clone() }
    }
}

impl<T: ?Sized> PartialEq for Configured<T> {
    fn eq(&self, other: &Self) -> bool {
        (self.name, &self.values) == (other.name, &other.values)
    }
}

impl<T: ?Sized> fmt::Debug for Configured<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple(self.name).field(&self.values).finish()
    }
}
