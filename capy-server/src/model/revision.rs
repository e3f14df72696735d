//! Which revision may follow a head.

use capy_core::Revision;

use super::domain_error::{DomainError, DomainResult};

const MAX_SEAL_BYTES: usize = 8 << 10;

pub(crate) fn check_follows(head: Option<&Revision>, revision: &Revision) -> DomainResult<()> {
    if revision.parent != head.map(Revision::id) {
        return Err(DomainError::StaleParent);
    }
    let step = revision.seq.checked_sub(head.map_or(0, |head| head.seq));
    if !step.is_some_and(|step| (1..=Revision::MAX_STEP).contains(&step)) {
        return Err(DomainError::BadSeq);
    }
    if revision.seal.as_bytes().len() > MAX_SEAL_BYTES {
        return Err(DomainError::SealTooLarge);
    }
    let retired = |head: &Revision| {
        revision.generation < head.generation
            || (head.removed
                && revision.generation == head.generation
                && revision.key_check == head.key_check)
    };
    if head.is_some_and(retired) {
        return Err(DomainError::RetiredKey);
    }
    Ok(())
}
