//! What the cluster holds of one object, as far as writing to it needs. The status is kept as a digest.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::Value;

use crate::api::{FINALIZER, Key};
use crate::cluster::{Cluster, Refused, Stored};

#[derive(Debug, Default)]
pub struct Record {
    pub uid: String,
    pub generation: i64,
    pub deleting: bool,
    pub request: Option<String>,
    finalizers: Vec<String>,
    status_digest: u64,
    /// The version that our last write made. The watch repeats older ones, whose status is out of date.
    written: u64,
}

/// What is new in an object.
#[derive(Clone, Copy, Debug, Default)]
pub struct News {
    pub spec: bool,
    pub request: bool,
    /// Someone else changed its status or finalizers.
    pub bookkeeping: bool,
}

pub fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Record {
    pub fn new(object: &Stored) -> Self {
        let mut record = Self { uid: object.metadata.uid.clone().unwrap_or_default(), ..Self::default() };
        record.update(object);
        record
    }

    pub fn is_of(&self, object: &Stored) -> bool {
        object.metadata.uid.as_ref() == Some(&self.uid)
    }

    pub fn update(&mut self, object: &Stored) -> News {
        let (generation, deleting, request) = (object.generation(), object.is_deleting(), object.request());
        let mut news = News {
            spec: (generation, deleting) != (self.generation, self.deleting),
            request: request != self.request,
            bookkeeping: false,
        };
        (self.generation, self.deleting, self.request) = (generation, deleting, request);
        if object.version() > self.written {
            let (finalizers, status_digest) =
                (object.metadata.finalizers.clone().unwrap_or_default(), digest(&object.status()));
            news.bookkeeping = finalizers != self.finalizers || status_digest != self.status_digest;
            (self.finalizers, self.status_digest) = (finalizers, status_digest);
        }
        news
    }

    /// A list is taken as it comes: after a restore of etcd, versions go backwards.
    pub fn expect_list(&mut self) {
        self.written = 0;
    }

    pub fn has_finalizer(&self) -> bool {
        self.finalizers.iter().any(|finalizer| finalizer == FINALIZER)
    }

    pub async fn set_finalizer(&mut self, cluster: &Cluster, key: &Key, wanted: bool) -> anyhow::Result<()> {
        if self.has_finalizer() == wanted {
            return Ok(());
        }
        let others = self.finalizers.iter().filter(|finalizer| *finalizer != FINALIZER).cloned();
        let finalizers: Vec<String> = others.chain(wanted.then(|| FINALIZER.to_owned())).collect();
        match cluster.replace_finalizers(key, &self.uid, &self.finalizers, &finalizers).await {
            Ok(object) => self.written = object.version(),
            Err(error) if !wanted && Refused::code_of(&error) == Some(404) => {}
            Err(error) => return Err(error),
        }
        self.finalizers = finalizers;
        Ok(())
    }

    /// Writes nothing if the stored status is the same.
    pub async fn set_status(&mut self, cluster: &Cluster, key: &Key, status: Value) -> anyhow::Result<()> {
        let status_digest = digest(&status);
        if status_digest != self.status_digest {
            // A write whose reply is lost may have been made.
            self.status_digest = 0;
            let object = cluster.replace_status(key, &self.uid, status).await?;
            (self.written, self.status_digest) = (object.version(), status_digest);
            self.finalizers = object.metadata.finalizers.unwrap_or_default();
        }
        Ok(())
    }
}
