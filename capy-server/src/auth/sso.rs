//! What single sign-on needs from an identity provider.

use capy_core::Email;
use capy_core::wire::{SsoPrompt, SsoRedirect, SsoReturned};
use zeroize::Zeroizing;

use crate::model::BoxFuture;

pub(crate) type SsoResult<T> = Result<T, SsoError>;

/// Why a provider gives no address.
#[cfg_attr(not(feature = "bin"), allow(dead_code))]
pub(crate) enum SsoError {
    /// The person has not answered yet.
    Pending,
    /// The person has not answered yet, and the provider wants to be asked less often.
    SlowDown,
    /// The login is over, for this reason, and with the provider's words if it had any.
    Denied(&'static str, Option<String>),
    /// The provider failed, with these words if it had any. The log has the cause.
    Failed(Option<String>),
    /// The operator has not set up the login in a browser.
    NoRedirect,
}

/// What lets the server ask the provider about a person again. It holds their refresh token.
pub(crate) struct RefreshGrant(pub(crate) Zeroizing<Vec<u8>>);

/// A person whose address the provider has verified.
pub(crate) struct Vouched {
    pub(crate) email: Email,
    /// It is there if the operator has the provider asked again.
    pub(crate) grant: Option<RefreshGrant>,
}

/// An identity provider.
pub(crate) trait Provider: Send + Sync {
    /// What to show the person, and the state that [`Provider::finish`] takes.
    fn start(&self) -> BoxFuture<'_, SsoResult<(SsoPrompt, Vec<u8>)>>;
    fn finish<'a>(&'a self, state: &'a [u8]) -> BoxFuture<'a, SsoResult<Vouched>>;
    /// Where to send the browser, and the state that [`Provider::finish_in_browser`] takes.
    fn start_in_browser(&self) -> BoxFuture<'_, SsoResult<(SsoRedirect, Vec<u8>)>>;
    fn finish_in_browser<'a>(
        &'a self,
        state: &'a [u8],
        returned: &'a SsoReturned,
    ) -> BoxFuture<'a, SsoResult<Vouched>>;
}
