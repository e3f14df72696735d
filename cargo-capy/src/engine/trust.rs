//! Follows each member's line of invitations, to find those who may be a leaver under another address.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::{Admission, AdmissionKind, Admissions, PendingInvite, Teammate};
use capy_core::{Email, OrgId};

use crate::api::Client;
use crate::error::Result;

/// The org's people, and who let each of them in.
pub(super) struct Team {
    pub(super) members: Vec<Teammate>,
    pub(super) invites: Vec<PendingInvite>,
    pub(super) lines: Lines,
}

impl Team {
    pub(super) fn fetch(client: &Client, org: &OrgId) -> Result<Self> {
        let roster = client.roster(org)?;
        let history = match client.admissions(org)? {
            Some(history) => history,
            None => history_from_roster(&roster.members),
        };
        Ok(Self {
            members: roster.members,
            invites: roster.invites,
            lines: Lines::new(history),
        })
    }

    /// The members whom `leaver` brought in, and whom `caller` has no other ground to trust.
    pub(super) fn doubtful_invitees_of(&self, leaver: &Email, caller: &Email) -> Vec<&Email> {
        let trusted = self.lines.trusted(&self.members, [caller]);
        let brought_in = self.lines.brought_in_by(leaver);
        self.members
            .iter()
            .map(|member| &member.email)
            .filter(|email| brought_in.contains(email) && !trusted.contains(email))
            .collect()
    }
}

/// Stands in for the history on a server that keeps none, and knows only each member's last inviter.
fn history_from_roster(members: &[Teammate]) -> Admissions {
    let admissions = members.iter().map(|member| Admission {
        email: member.email.clone(),
        kind: AdmissionKind::Joined,
        by: member.invited_by.clone(),
    });
    Admissions {
        admissions: admissions.collect(),
        phrase_maker: None,
    }
}

/// Who let each person in, for everyone who is or was a member.
pub(super) struct Lines {
    /// Each person's admissions, oldest first.
    steps: BTreeMap<Email, Vec<Admission>>,
    /// Those whom each person has ever let in, widened or vouched for.
    admitted: BTreeMap<Email, BTreeSet<Email>>,
    phrase_maker: Option<Email>,
}

impl Lines {
    pub(super) fn new(history: Admissions) -> Self {
        let mut steps = BTreeMap::<_, Vec<_>>::new();
        let mut admitted = BTreeMap::<_, BTreeSet<_>>::new();
        for step in history.admissions {
            if let Some(by) = &step.by {
                admitted
                    .entry(by.clone())
                    .or_default()
                    .insert(step.email.clone());
            }
            steps.entry(step.email.clone()).or_default().push(step);
        }
        Self {
            steps,
            admitted,
            phrase_maker: history.phrase_maker,
        }
    }

    /// Who made the present phrase, if a rotation did.
    pub(super) fn phrase_maker(&self) -> Option<&Email> {
        self.phrase_maker.as_ref()
    }

    /// `roots`, and those of `members` who owe all their keys to people who are trusted in turn.
    pub(super) fn trusted<'a>(
        &self,
        members: &'a [Teammate],
        roots: impl IntoIterator<Item = &'a Email>,
    ) -> BTreeSet<&'a Email> {
        let mut trusted = BTreeSet::from_iter(roots);
        let staying = BTreeSet::from_iter(members.iter().map(|member| &member.email));
        // Trust in one person can settle only those whom they admitted, so only those are looked at again.
        let mut unsettled = Vec::from_iter(staying.iter().copied());
        while let Some(email) = unsettled.pop() {
            let is_known = !self.present_membership(email).is_empty();
            if is_known && self.doubtful_sponsor(email, &trusted).is_none() && trusted.insert(email)
            {
                unsettled.extend(
                    self.admitted_by(email)
                        .filter_map(|admitted| staying.get(admitted)),
                );
            }
        }
        trusted
    }

    fn admitted_by(&self, sponsor: &Email) -> impl Iterator<Item = &Email> + use<'_> {
        self.admitted.get(sponsor).into_iter().flatten()
    }

    /// The first who gave this person keys and is not trusted, unless somebody who is has vouched since.
    pub(super) fn doubtful_sponsor(
        &self,
        email: &Email,
        trusted: &BTreeSet<&Email>,
    ) -> Option<&Email> {
        let mut doubtful = None;
        for step in self.present_membership(email) {
            let Some(by) = &step.by else { continue };
            match step.kind {
                AdmissionKind::Vouched => {
                    if trusted.contains(by) {
                        doubtful = None;
                    }
                }
                AdmissionKind::Joined | AdmissionKind::Widened => {
                    if doubtful.is_none() && !trusted.contains(by) {
                        doubtful = Some(by);
                    }
                }
            }
        }
        doubtful
    }

    /// Everyone whose line passes through `leaver`, also by way of people who have left.
    pub(super) fn brought_in_by(&self, leaver: &Email) -> BTreeSet<&Email> {
        let mut found = BTreeSet::new();
        let mut reached = Vec::from_iter(self.admitted_by(leaver));
        while let Some(email) = reached.pop() {
            if found.insert(email) {
                reached.extend(self.admitted_by(email));
            }
        }
        found
    }

    /// The person's admissions since they last joined. Those of an earlier membership vouch for nothing.
    fn present_membership(&self, email: &Email) -> &[Admission] {
        let steps = self.steps.get(email).map_or(&[][..], Vec::as_slice);
        let start = steps
            .iter()
            .rposition(|step| step.kind == AdmissionKind::Joined);
        start.map_or(&[], |start| &steps[start..])
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::fixtures::{email, letters, lines, member, team};

    #[test]
    fn a_member_is_trusted_only_through_people_who_stay() {
        // The history, who stays, who asks, and who is trusted.
        let cases = [
            ("f>a a>b", "abf", 'f', "abf"),
            ("f>l l>s", "fs", 'f', "f"),
            ("f>l l>s s>t", "fst", 'f', "f"),
            ("f>l l>s s>t t!s", "fst", 'f', "f"),
            ("f>l l>s s>t t>s", "fst", 'f', "f"),
            ("f>l l>s l!s", "fs", 'f', "f"),
            ("f>l l>s f+s", "fs", 'f', "f"),
            ("f>l l>s f!s s>t", "fst", 'f', "fst"),
            ("f>l l>s f>s", "fs", 'f', "fs"),
            ("f>l f>s l>s", "fs", 'f', "f"),
            ("f>l f>a l+a", "af", 'f', "f"),
            ("f>l l>s f!s l+s", "fs", 'f', "f"),
            ("f>l f>a l!a", "af", 'f', "af"),
            ("f>a a>b f>c", "abc", 'a', "ab"),
            ("f>a", "afx", 'f', "af"),
        ];
        for (history, staying, caller, expected) in cases {
            let members = Vec::from_iter(staying.chars().map(|letter| member(letter, "*")));
            let caller = email(caller);
            assert_eq!(
                letters(lines(history).trusted(&members, [&caller])),
                expected,
                "{history}"
            );
        }
    }

    #[test]
    fn a_line_passes_through_people_who_have_left() {
        let lines = lines("f>l f>a l>s s>t t>u a>b");
        assert_eq!(letters(lines.brought_in_by(&email('l'))), "stu");
    }

    #[test]
    fn a_leavers_invitee_is_doubtful_until_somebody_who_stays_vouches() {
        let members = "fast".chars().map(|letter| member(letter, "*")).collect();
        let team = team("f>l f>a l>s l>t a!t", members);
        let doubtful = team.doubtful_invitees_of(&email('l'), &email('f'));
        assert_eq!(letters(doubtful), "s");
    }
}
