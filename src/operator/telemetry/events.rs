//! Kubernetes Events. Nothing waits for one, or fails with one: a namespace that is being deleted takes none.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use tokio::sync::mpsc;

use crate::api::{API_VERSION, Key};

const MAX_QUEUED: usize = 500;
/// The API server takes 1 kB.
const MAX_NOTE_LENGTH: usize = 1000;

#[derive(Clone)]
pub struct Events(mpsc::Sender<(Event, ObjectReference)>);

impl Events {
    pub fn start(client: Client) -> Self {
        let (sender, mut queued) = mpsc::channel::<(Event, ObjectReference)>(MAX_QUEUED);
        tokio::spawn(async move {
            while let Some((event, object)) = queued.recv().await {
                // A recorder folds Events with the same reason into the first, and would keep only its note.
                let recorder = Recorder::new(client.clone(), Reporter::from(crate::cluster::MANAGER));
                if let Err(error) = recorder.publish(&event, &object).await {
                    tracing::debug!(%error, "cannot record an Event");
                }
            }
        });
        Self(sender)
    }

    pub fn publish(&self, key: &Key, uid: &str, is_warning: bool, reason: &str, note: &str) {
        let type_ = if is_warning { EventType::Warning } else { EventType::Normal };
        let note = Some(note[..note.floor_char_boundary(MAX_NOTE_LENGTH)].to_owned());
        let event = Event { type_, reason: reason.to_owned(), note, action: "Reconcile".to_owned(), secondary: None };
        let object = ObjectReference {
            api_version: Some(API_VERSION.to_owned()),
            kind: Some(key.kind.to_string()),
            namespace: Some(key.namespace.clone()).filter(|namespace| !namespace.is_empty()),
            name: Some(key.name.clone()),
            uid: Some(uid.to_owned()),
            ..ObjectReference::default()
        };
        // In a flood the status and the audit log still tell everything.
        _ = self.0.try_send((event, object));
    }
}
