//! Takes what the watches saw into an Engine's loop. Nothing here makes a call.

use std::time::Duration;

use jiff::Timestamp;

use super::audit;
use super::engine::EngineObject;
use super::queue::Cause;
use super::record::{Record, digest};
use super::session::Session;
use super::status::Carried;
use super::worker::{Resource, Worker};
use crate::api::{Declared, Key, Kind, Memory};
use crate::cluster::{Stored, StoredStatus};
use crate::engines;

pub enum Message {
    Seen(Kind, Box<Stored>),
    Gone(Key),
    /// Whatever is not seen between these two has gone.
    Listing(Kind),
    Listed(Kind),
    /// Every kind has been listed once. Before that, a missing resource means nothing.
    Synced,
    SecretChanged(Option<String>),
}

impl Worker {
    pub(super) fn receive(&mut self, message: Message) {
        self.inbox.received += 1;
        match message {
            Message::Seen(kind, object) => {
                let key = object.key(kind);
                self.unlisted.remove(&key);
                if kind == Kind::Engine { self.see_engine(key, &object) } else { self.see_resource(&key, &object) }
            }
            Message::Gone(key) => self.forget(&key),
            Message::Listing(kind) => {
                let resources = self.resources.iter_mut().map(|(key, resource)| (key.clone(), &mut resource.record));
                let engine = self.engine.as_mut().map(|engine| (Key::engine(&self.name), &mut engine.record));
                for (key, record) in resources.chain(engine).filter(|(key, _)| key.kind == kind) {
                    record.expect_list();
                    self.unlisted.insert(key);
                }
            }
            Message::Listed(kind) => {
                let gone: Vec<Key> = self.unlisted.extract_if(|key| key.kind == kind).collect();
                for key in &gone {
                    self.forget(key);
                }
            }
            Message::Synced => self.synced = true,
            Message::SecretChanged(name) => {
                let used = self.session.as_ref().map(|session| &session.catalog.engine().credentials_ref.name);
                self.check_secret |= name.is_none() || name.as_ref() == used;
            }
        }
    }

    fn see_engine(&mut self, key: Key, object: &Stored) {
        let engine = if let Some(mut engine) = self.engine.take().filter(|engine| engine.record.is_of(object)) {
            let news = engine.record.update(object);
            if news.spec {
                engine.judge(object);
            }
            if let Some(session) = self.session.as_mut().filter(|_| news.request) {
                session.attempts.hasten(|_| true);
                session.scan_now();
            }
            engine
        } else {
            self.end_session();
            EngineObject::new(key, object)
        };
        match (&mut self.session, engine.in_force.as_ref().and_then(|spec| Some((spec, engines::product_of(spec)?)))) {
            (Some(session), Some((spec, _))) if session.catalog.engine() != spec => session.set_spec(spec.clone()),
            (None, Some((spec, product))) => {
                let session = self.session.insert(Session::new(product, spec.clone()));
                for (declared, memory) in std::mem::take(&mut self.parked).into_values() {
                    session.catalog.put(declared, Some(memory));
                }
            }
            _ => {}
        }
        (self.engine, self.write_engine_at) = (Some(engine), Some(Timestamp::MIN));
    }

    fn end_session(&mut self) {
        let resources = self.session.take().into_iter().flat_map(|session| session.catalog.into_resources());
        self.parked.extend(resources.map(|(declared, memory)| (declared.key.clone(), (declared, memory))));
        self.resources.keys().for_each(|key| self.queue.push(key.clone(), Cause::Scan));
    }

    fn see_resource(&mut self, key: &Key, object: &Stored) {
        let Some((key, _)) = self.resources.get_key_value(key).filter(|(_, resource)| resource.record.is_of(object))
        else {
            return self.add_resource(key.kind, object);
        };
        let key = key.clone();
        let Some(news) = self.resources.get_mut(&key).map(|resource| resource.record.update(object)) else { return };
        if news.spec {
            self.put(Declared { key: key.clone(), ..object.declared(key.kind) }, None, Cause::Edit);
        }
        if let Some(session) = self.session.as_mut().filter(|_| news.spec || news.request) {
            session.attempts.hasten(|resource| *resource == key);
        }
        if let Some(resource) = self.resources.get_mut(&key) {
            resource.resumes &= !news.request;
            if news.bookkeeping {
                resource.saved_inventory = 0;
            }
        }
        if news.request || news.bookkeeping {
            self.queue.push(key, if news.request { Cause::Edit } else { Cause::Neighbour });
        }
    }

    fn add_resource(&mut self, kind: Kind, object: &Stored) {
        let declared = object.declared(kind);
        self.forget(&declared.key);
        let StoredStatus { rest, memory, undecoded } = object.decode_status(&declared);
        let now = Timestamp::now();
        let lapsed = memory
            .inventory
            .iter()
            .flat_map(|item| &item.grants)
            .any(|grant| grant.expires_at.is_some_and(|at| at <= now));
        let cause = match (object.is_unserved(), memory.last_good.is_some()) {
            _ if lapsed || declared.deleting => Cause::Edit,
            (true, true) => Cause::Edit,
            (true, false) => Cause::New,
            (false, _) => Cause::Scan,
        };
        let carried = Carried::from_stored(rest, undecoded);
        let (record, saved_inventory, found_applying) =
            (Record::new(object), digest(&memory.inventory), carried.was_applying());
        self.resources.insert(
            declared.key.clone(),
            Box::new(Resource { record, carried, saved_inventory, found_applying, ..Resource::default() }),
        );
        self.put(declared, Some(memory), cause);
    }

    fn put(&mut self, declared: Declared, memory: Option<Memory>, cause: Cause) {
        let key = declared.key.clone();
        if let Some(session) = &mut self.session {
            session.catalog.put(declared, memory);
        } else {
            let memory = memory.or_else(|| Some(self.parked.remove(&key)?.1)).unwrap_or_default();
            self.parked.insert(key.clone(), (declared, memory));
        }
        self.changed.entry(key).and_modify(|known| *known = cause.min(*known)).or_insert(cause);
    }

    fn forget(&mut self, key: &Key) {
        if key.kind == Kind::Engine {
            self.engine = None;
            return self.end_session();
        }
        let Some(resource) = self.resources.remove(key) else { return };
        let parked = self.parked.remove(key).map(|(_, memory)| memory);
        let held = self.session.as_ref().and_then(|session| session.catalog.get(key)).map(|entry| &entry.memory);
        if let Some(memory) = held
            .or(parked.as_ref())
            .filter(|memory| !memory.inventory.is_empty() && resource.record.has_finalizer() && self.is_ours())
        {
            tracing::warn!(resource = %key, "its finalizer was removed by force, so its grants stay in the engine");
            audit::left_behind(&self.name, key, resource.record.generation, &memory.inventory);
        }
        if let Some(session) = &mut self.session {
            session.catalog.remove(key);
            session.attempts.mark_read(key);
            session.attempts.defer(key, None, Duration::ZERO);
        }
        self.changed.insert(key.clone(), Cause::Edit);
        self.retries.set(key, None);
        self.expiries.set(key, None);
        if self.resources.is_empty() {
            self.write_engine_at = Some(Timestamp::MIN);
        }
    }
}
