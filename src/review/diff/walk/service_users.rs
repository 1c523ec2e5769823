//! Compares ServiceUserGrants.

use super::{Member, Reach, Right, Sentence, Side, Walk};
use crate::api::Kind;
use crate::grants::{Entry, ResolvedGrant};

impl<'a> Walk<'_, 'a> {
    pub(super) fn service_users(&mut self) {
        for spec in self.more.view.catalog.entries_of(Kind::ServiceUserGrant).into_iter().filter_map(Entry::grant) {
            let name = &spec.service_user.name;
            let Some(grant) = self.more.view.grant_for(name) else { continue };
            let other = self.less.view.grant_for(name).filter(|other| !self.starts_afresh(&grant, other));
            let former = other.as_ref().map(|other| &other.granted_to);
            self.audience(
                &Right::Other("use of", "service user"),
                &grant.granted_to,
                former,
                std::slice::from_ref(name),
            );
            if let Some(member) = self.more.position(&grant.service_user) {
                self.account(member, &grant, other.as_ref());
            }
        }
    }

    /// Whether an enforced grant takes the place of another, whose terms may never have been in the engine.
    fn starts_afresh(&self, grant: &ResolvedGrant<'a>, other: &ResolvedGrant<'a>) -> bool {
        self.side == Side::New
            && grant.key != other.key
            && self.versions.new.get(grant.key).is_some_and(Entry::writes)
            && !self.versions.old.get(other.key).is_some_and(Entry::writes)
    }

    /// What the service user itself has by its grant.
    fn account(&mut self, member: Member, grant: &ResolvedGrant<'a>, other: Option<&ResolvedGrant<'a>>) {
        let direct = Reach::default();
        let secret = |grant: &ResolvedGrant<'_>| {
            Some(format!("Secret {}/{}", grant.key.namespace, grant.spec.credentials_secret_name.as_ref()?))
        };
        let creates = |grant: &ResolvedGrant<'_>| grant.spec.service_user.create == Some(true);
        // Whoever can read the Secret is the service user.
        if let Some(secret) = secret(grant).filter(|it| Some(it) != other.and_then(secret).as_ref()) {
            let sentence = Sentence::new(self.side, secret, Right::Other("the credentials of", "service user"));
            self.add(member, sentence, [grant.service_user.name.clone()]);
        } else if creates(grant) && !other.is_some_and(creates) {
            self.tell(member, Right::Other("", ""), &direct, ["an account".to_owned()]);
        }
        if !self.more.view.catalog.rules().support().consent {
            return;
        }
        let consent = grant.spec.consent.clone().unwrap_or_default();
        let permissions =
            consent.permissions.into_iter().filter(|it| !other.is_some_and(|other| other.consents_to(it)));
        self.tell(member, Right::Other("consent to", "permission"), &direct, permissions);
        let namespaces = consent.namespaces.unwrap_or_else(|| vec![grant.key.namespace.clone()]);
        let namespaces = namespaces.into_iter().filter(|it| !other.is_some_and(|other| other.covers_namespace(it)));
        self.tell(member, Right::Other("consent to serve", "namespace"), &direct, namespaces);
    }
}
