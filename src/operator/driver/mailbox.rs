//! The way from the watches to one driver.

use jiff::Timestamp;
use tokio::sync::{mpsc, watch};

use crate::reconcile::WatchEvent;

/// An event and, if it is an edit, the time of its arrival.
type Delivery = (WatchEvent, Option<Timestamp>);

pub struct Mailbox {
    events: mpsc::UnboundedSender<Delivery>,
    edit_waiting: watch::Sender<bool>,
    sent: u64,
}

pub struct Inbox {
    events: mpsc::UnboundedReceiver<Delivery>,
    edit_waiting: watch::Sender<bool>,
    received: u64,
}

pub fn mailbox() -> (Mailbox, Inbox) {
    let ((sender, receiver), edit_waiting) = (mpsc::unbounded_channel(), watch::Sender::new(false));
    let inbox = Inbox { events: receiver, edit_waiting: edit_waiting.clone(), received: 0 };
    (Mailbox { events: sender, edit_waiting, sent: 0 }, inbox)
}

impl Mailbox {
    pub fn send(&mut self, event: WatchEvent, now: Timestamp) {
        // Adding our finalizer to a new object changes it too, and is no edit.
        let is_edit = matches!(&event, WatchEvent::Seen(_, object)
            if object.is_unserved() && (object.generation() > 1 || object.metadata.finalizers.iter().all(Vec::is_empty)));
        self.sent += 1;
        // A driver that has ended is noticed through its task.
        _ = self.events.send((event, is_edit.then_some(now)));
        if is_edit {
            self.edit_waiting.send_replace(true);
        }
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }
}

impl Inbox {
    /// All that has arrived.
    pub fn drain(&mut self) -> impl Iterator<Item = Delivery> {
        self.edit_waiting.send_replace(false);
        std::iter::from_fn(|| self.events.try_recv().ok().inspect(|_| self.received += 1))
    }

    /// `None` once the mailbox has been dropped.
    pub async fn next(&mut self) -> Option<Delivery> {
        self.events.recv().await.inspect(|_| self.received += 1)
    }

    pub fn received(&self) -> u64 {
        self.received
    }

    /// True from the arrival of an edit until the next drain, so that background work can give way at once.
    pub fn edit_waiting(&self) -> watch::Receiver<bool> {
        self.edit_waiting.subscribe()
    }
}
