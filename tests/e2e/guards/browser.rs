//! The page for approvals, in Chromium with its virtual authenticator.

use crate::harness::browser::{Browser, ENTER, Phone};
use crate::harness::*;

const READ: &str = "exec --env production -- printenv A";

/// Marks that turn the direction of text.
const MARKS: [char; 2] = ['\u{202e}', '\u{2067}'];

/// One test has all the steps, since a browser is slow to start.
#[test]
#[ignore = "needs Chromium and chromedriver"]
fn people_enrol_approve_and_deny_in_a_browser_by_keyboard_alone() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let bob = owner.teammate(&server, "bob", "");
    let browser = Browser::start(&server);
    let owners_phone = browser.phone(true);
    let bobs_phone = browser.phone(true);

    enrol_first_passkey(&owner, &owners_phone, &browser.phone(false));
    approve_after_refusals(&owner, &owners_phone);
    expire(&server, &owner, &owners_phone);
    enrol_teammate(&bob, &bobs_phone, &owners_phone);
    enrol_second_passkey(&bob, &bobs_phone);
    approve_as_two(&owner, &owners_phone, &bobs_phone);
    deny_request_with_markup(&server, &owner, &owners_phone);

    let origin = format!(
        "http://localhost:{}/",
        server.url.rsplit(':').next().unwrap()
    );
    let requests = browser.requests();
    assert!(requests.contains(&format!("{origin}approve.js")));
    for url in requests {
        // A window starts on an empty page of the driver's.
        assert!(url.starts_with(&origin) || url == "data:,", "{url}");
    }
    assert_eq!(browser.complaints(), [""; 0]);

    refuse_frame(&browser, &origin, &owner, &owners_phone);
}

fn submit_code(phone: &Phone<'_>, code: &str) {
    phone.tab_to("code");
    phone.press(code);
    phone.press(ENTER);
}

fn submit_as(phone: &Phone<'_>, email: &str, code: &str) {
    phone.tab_to("email");
    phone.press(email);
    submit_code(phone, code);
}

#[track_caller]
fn ends_as(phone: &Phone<'_>, heading: &str) {
    phone.shows(&format!("\n{heading}\n"));
    assert_eq!(phone.text("h1"), heading);
    assert_eq!(phone.focused(), "outcome");
    assert!(!phone.text("main").contains("Deny"));
}

fn enrol_first_passkey(owner: &Repo, phone: &Phone<'_>, without_verification: &Phone<'_>) {
    let guarding = owner.asks_with("env guard production", &owner.phrase());
    without_verification.open(&guarding.link);
    without_verification.shows("Add a passkey?");
    without_verification.look("01-enrol");
    submit_code(without_verification, &guarding.code);
    without_verification.shows("PIN, face or fingerprint");
    without_verification.look("02-enrol-without-verification");
    assert_eq!(guarding.page.request()["awaits_credential"], true);

    phone.open(&guarding.link);
    phone.shows("Add a passkey?");
    submit_code(phone, &guarding.code);
    ends_as(phone, "Approved");
    phone.look("03-enrolled");
    guarding.ends().ok();
    if owner.dir.join(".env.production").exists() {
        owner.remove(".env.production");
    }
}

fn approve_after_refusals(owner: &Repo, phone: &Phone<'_>) {
    let reading = owner.asks(READ);
    phone.open(&reading.link);
    phone.shows("Read production?");
    assert_eq!(phone.focused(), "code");
    assert!(phone.text("#facts").contains(OWNER));
    assert!(phone.text("#claims").contains("printenv"));
    phone.look("04-read");

    submit_code(phone, "0000-0000");
    phone.shows("Wrong code");
    phone.look("05-wrong-code");

    // The page has selected the wrong code, so typing replaces it.
    phone.skip_verification(true);
    submit_code(phone, &reading.code);
    phone.shows("did not check its user");
    phone.look("06-read-without-verification");
    assert_eq!(reading.page.request()["state"], "pending");

    phone.skip_verification(false);
    phone.press(&reading.code.to_lowercase());
    phone.tab_to("approve");
    phone.press(" ");
    ends_as(phone, "Approved");
    phone.look("07-approved");
    assert_eq!(reading.ends().ok().stdout, "live-a\n");
}

fn expire(server: &Server, owner: &Repo, phone: &Phone<'_>) {
    let reading = owner.asks(READ);
    phone.open(&reading.link);
    phone.shows("Read production?");
    let aged = server.sql("UPDATE approvals SET expires = expires - 301 WHERE state = 'pending'");
    assert_eq!(aged, 1);
    ends_as(phone, "Expired");
    phone.look("08-expired");

    let cut_short = &reading.link[..reading.link.len() - 1];
    phone.open(cut_short);
    ends_as(phone, "No such request");
    phone.look("09-no-such-request");
    reading.ends().exits(3).hides("live-a");
}

fn enrol_teammate(bob: &Repo, bobs_phone: &Phone<'_>, admins_phone: &Phone<'_>) {
    let adding = bob.asks("device passkey add --name phone");
    bobs_phone.open(&adding.link);
    bobs_phone.shows("Add a passkey?");
    submit_code(bobs_phone, &adding.code);
    bobs_phone.shows("not yet approved");
    bobs_phone.look("10-teammate-made-passkey");
    let browsers_code = bobs_phone.text("#made-code");

    admins_phone.open(&adding.link);
    admins_phone.shows("not yet approved");
    assert!(!admins_phone.text("main").contains(&browsers_code));
    admins_phone.look("11-admin-approves-passkey");
    submit_as(admins_phone, OWNER, &adding.code);
    admins_phone.shows("Wrong code");
    submit_code(admins_phone, &browsers_code);
    ends_as(admins_phone, "Approved");
    admins_phone.look("12-passkey-approved");
    adding.ends().ok();
}

fn enrol_second_passkey(bob: &Repo, phone: &Phone<'_>) {
    let adding = bob.asks("device passkey add --name spare");
    phone.open(&adding.link);
    phone.shows("Add a passkey?");
    submit_code(phone, &adding.code);
    phone.shows("approve the new one yourself");
    phone.tab_to("approve");
    phone.press(ENTER);
    ends_as(phone, "Approved");
    adding.ends().ok();
}

fn approve_as_two(owner: &Repo, owners_phone: &Phone<'_>, bobs_phone: &Phone<'_>) {
    let tighten = "--yes env guard production --second-person";
    owner.capy_with(tighten, owner.phrase()).ok();

    let setting = owner.asks_with("set A --env production", "later-a");
    owners_phone.open(&setting.link);
    owners_phone.shows("Change production?");
    owners_phone.look("13-first-of-two");
    submit_code(owners_phone, &setting.code);
    owners_phone.shows("One of two has approved");
    assert_eq!(setting.page.request()["state"], "pending");

    bobs_phone.open(&setting.link);
    bobs_phone.shows("One of two has approved");
    bobs_phone.look("14-second-of-two");
    submit_as(bobs_phone, &address("bob"), &setting.code);
    ends_as(bobs_phone, "Approved");
    bobs_phone.look("15-approved-by-two");
    ends_as(owners_phone, "Approved");
    setting.ends().ok();
}

fn deny_request_with_markup(server: &Server, owner: &Repo, phone: &Phone<'_>) {
    let name = format!("<img><b>&amp;\u{202e}txt.\u{2067}{}", "W".repeat(80));
    let as_text = name.replace(MARKS, "");
    assert!(server.sql(&format!("UPDATE devices SET name = '{name}'")) > 0);

    let requests = [
        ("16-program", format!("exec --env production -- {name}")),
        ("17-passkey", format!("device passkey add --name {name}")),
    ];
    for (state, command) in requests {
        let asking = owner.asks(&command);
        phone.open(&asking.link);
        phone.shows("Asked by");
        let claims = phone.text("#claims");
        assert!(!claims.contains(MARKS), "{claims}");
        // A mark is either dropped or replaced. The name shows twice, since the device has it too.
        let unmarked = claims.replace('\u{fffd}', "");
        assert_eq!(unmarked.matches(&as_text).count(), 2, "{claims}");
        assert_eq!(
            phone.run("return document.querySelectorAll('dd *').length"),
            0
        );
        phone.look(&format!("{state}-with-markup"));

        // Somebody may change their mind while the browser waits for their passkey.
        phone.withhold_touch();
        submit_code(phone, &asking.code);
        until("the challenge", || {
            let waiting = "SELECT id FROM approvals WHERE state = 'pending' AND ceremony <> ''";
            (server.sql(waiting) == 1).then_some(())
        });
        phone.tab_to("deny");
        phone.press(ENTER);
        ends_as(phone, "Denied");
        phone.look(&format!("{state}-denied"));
        asking.ends().exits(4);
    }
}

/// The framing page has the same origin, which a weaker policy would still allow.
fn refuse_frame(browser: &Browser, origin: &str, owner: &Repo, phone: &Phone<'_>) {
    let reading = owner.asks(READ);
    let other_page = format!("{origin}readyz");
    phone.open(&other_page);
    let loads_in_frame = |url: &str| {
        phone.run(&format!(
            "const frame = document.createElement('iframe');
             frame.src = '{url}';
             document.body.append(frame);
             return new Promise((done) => frame.onload = () => done(frame.contentDocument !== null));"
        ))
    };
    assert_eq!(loads_in_frame(&other_page), true);
    assert_eq!(loads_in_frame(&reading.link), false);

    // This also shows that the log, which was empty so far, records violations.
    until("the violation", || {
        let complaints = browser.complaints().concat();
        complaints.contains("frame-ancestors").then_some(())
    });
}
