//! Opens a web page in the person's browser.

use url::Url;

use crate::server_url::ServerUrl;
use crate::sys;

/// Whether `url` is an HTTPS page, or an HTTP one on loopback. A server chooses the links, and must
/// not have just any file or application opened.
fn is_web_page(url: &Url) -> bool {
    let mut page = url.clone();
    page.set_query(None);
    matches!(page.as_str().parse(), Ok(ServerUrl::Remote { .. }))
}

/// Gives false if this session has no desktop, or nothing that opens links. Other programs can see a
/// browser's arguments, so `url` must hold no secret.
pub(crate) fn open(url: &str) -> bool {
    let Ok(url) = Url::parse(url) else {
        return false;
    };
    is_web_page(&url) && sys::has_desktop() && open::that_detached(url.as_str()).is_ok()
}

#[test]
fn only_a_web_page_is_opened() {
    let opens = |url| is_web_page(&Url::parse(url).unwrap());
    assert!(opens(
        "https://login.example.com/tenant/v2.0/authorize?a=b%20c"
    ));
    assert!(opens("http://localhost:8420/approve/a/b"));
    for url in ["file:///etc/passwd", "ms-msdt:/id", "http://example.com/"] {
        assert!(!opens(url), "{url}");
    }
}
