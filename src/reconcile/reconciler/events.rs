//! Takes in what the watches have seen.

use jiff::Timestamp;

use super::Reconciler;
use crate::api::{Key, Kind, Stored};
use crate::engines;
use crate::reconcile::engine::EngineObject;
use crate::reconcile::notice::Notice;
use crate::reconcile::queue::Cause;
use crate::reconcile::session::Session;

/// What the watches tell the loop of the Engine that it concerns.
pub enum WatchEvent {
    Seen(Kind, Box<Stored>),
    Gone(Key),
    /// Whatever of this kind is not seen between `Listing` and `Listed` has gone.
    Listing(Kind),
    Listed(Kind),
    /// Every kind has been listed once. Before that, a missing resource means nothing.
    Synced,
    /// A Secret in the operator's namespace has changed; `None` if any may have.
    SecretChanged(Option<String>),
}

impl Reconciler {
    /// `edited_at` is when the event arrived, if it is an edit.
    pub fn handle_event(&mut self, event: WatchEvent, edited_at: Option<Timestamp>, now: Timestamp) {
        self.oldest_edit = self.oldest_edit.or(edited_at);
        match event {
            WatchEvent::Seen(Kind::Engine, object) => self.see_engine(&object, now),
            WatchEvent::Seen(kind, object) => self.see_resource(kind, &object, now),
            WatchEvent::Gone(key) if key.kind == Kind::Engine => self.forget_engine(),
            WatchEvent::Gone(key) => self.forget_resource(&key, now),
            WatchEvent::Listing(Kind::Engine) => {
                self.is_engine_unlisted = true;
                self.engine.iter_mut().for_each(EngineObject::expect_list);
            }
            WatchEvent::Listing(kind) => self.resources.expect_list(kind),
            WatchEvent::Listed(Kind::Engine) if self.is_engine_unlisted => self.forget_engine(),
            WatchEvent::Listed(kind) => {
                for key in self.resources.unlisted(kind) {
                    self.forget_resource(&key, now);
                }
            }
            WatchEvent::Synced => self.is_synced = true,
            WatchEvent::SecretChanged(name) => {
                let used = self.connection().map(|(_, spec)| &spec.credentials_ref.name);
                self.must_check_credentials |= name.is_none() || name.as_ref() == used;
            }
        }
    }

    fn see_engine(&mut self, object: &Stored, now: Timestamp) {
        if let Some(changed) = self.engine.as_mut().and_then(|engine| engine.update(object)) {
            if let Some(session) = self.session.as_mut().filter(|_| changed.request) {
                session.attempts.reset_backoff(|_| true);
                session.scans.restart();
            }
        } else {
            if !self.is_ours() {
                self.resources.begin_taking_over();
            }
            self.forget_engine();
            self.engine = Some(EngineObject::new(object.key(Kind::Engine), object));
        }
        self.is_engine_unlisted = false;
        let Some(spec) = self.engine.as_ref().and_then(EngineObject::in_force) else { return };
        match (self.session.as_mut().zip(self.resources.catalog_mut()), engines::product_of(spec)) {
            (Some((session, catalog)), _) if catalog.engine() != spec => {
                if catalog.engine().connection() != spec.connection() {
                    session.forget_readings();
                }
                session.scans.restart();
                // Tighter limits revoke, so they do not wait for the scan.
                for key in catalog.set_engine(spec.clone()) {
                    self.schedule.mark_changed(key, Cause::Edit);
                }
            }
            (None, Some(product)) => {
                self.resources.set_engine(Some((spec.clone(), product.rules)));
                self.session = Some(Session::new(product, now));
            }
            _ => {}
        }
    }

    fn forget_engine(&mut self) {
        (self.engine, self.session) = (None, None);
        self.resources.set_engine(None);
        self.resources.iter().for_each(|(key, _)| self.schedule.queue().push(key.clone(), Cause::Scan));
    }

    fn see_resource(&mut self, kind: Kind, object: &Stored, now: Timestamp) {
        let key = object.key(kind);
        // While another shard serves it, its status there is the truth, and nothing that we remember is.
        let updated = self.is_ours().then(|| self.resources.update(&key, object, &mut self.schedule, now)).flatten();
        let Some(changed) = updated else {
            if self.resources.get(&key).is_some_and(|known| !known.object().is_of(object)) {
                self.forget_resource(&key, now);
            }
            self.resources.insert(kind, object, &mut self.schedule, now);
            // A watch that lags can show a resource only after its Engine has come, and after another shard served it.
            if let Some(resource) = self.resources.get_mut(&key).filter(|_| self.is_shard) {
                resource.object_mut().begin_taking_over();
            }
            return;
        };
        if let Some(session) = self.session.as_mut().filter(|_| changed.spec || changed.request) {
            session.attempts.reset_backoff(|resource| *resource == key);
        }
    }

    fn forget_resource(&mut self, key: &Key, now: Timestamp) {
        let left_behind = self.resources.remove(key).filter(|_| self.is_ours());
        self.notices.extend(left_behind.into_iter().chain([Notice::Summary(key.clone(), None)]));
        self.schedule.mark_gone(key);
        self.mark_unmanaged_outdated(now);
        self.session.iter_mut().for_each(|session| session.barrier.forget(key));
        self.engine.iter_mut().filter(|_| self.resources.is_empty()).for_each(EngineObject::mark_outdated);
    }
}
