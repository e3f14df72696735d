//! Rotating the wrap key, and sealing it with OpenBao.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::*;

const SERVE: &str = "--listen 127.0.0.1:0";

#[test]
fn rotation_leaves_every_key_and_code_working_and_the_old_file_is_refused() {
    let mut server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let (invite, code) = (owner.invite("dana", ""), owner.mint(""));
    let (path, mut stale) = (server.data().join("wrap.key"), server.replica());
    let before = std::fs::read_to_string(&path).unwrap();
    owner.write("../stale.key", &before);
    stale.flags.push(format!("--wrap-key-file={}/stale.key", owner.top.path().display()));
    stale.resume();
    let backup = server.backup();

    server.run("rotate-wrap-key", "").ok();
    let is_ready =
        |server: &Server| Api { url: server.url.clone(), token: None }.get("/readyz").status;
    assert_eq!((is_ready(&stale), mode(&path)), (200, 0o600));
    server.kill();
    server.resume();
    let dana = owner.new_machine("dana");
    dana.redeem(&server, "dana", &invite).ok();
    assert_eq!(
        [owner.get("A"), dana.get("A"), dana.with_code(&code, "get A").ok().stdout],
        ["dev-a", "dev-a", "live-a\n"]
    );

    // A replica that lacks the new key sends its callers on, and denies nobody.
    let reply = Api { url: stale.url.clone(), ..dana.api() }
        .post(&format!("/orgs/{}/co-decrypt", owner.setting("org")), dana.unlock_request());
    assert_eq!((reply.status, is_ready(&stale), is_ready(&server)), (503, 503, 200));

    owner.write("../stale.key", std::fs::read(&path).unwrap());
    until("the replica to read the new file", || (is_ready(&stale) == 200).then_some(()));

    // Nor does a restore make the newer key optional.
    server.run("restore", &format!("{backup} --yes")).ok();
    std::fs::write(&path, before).unwrap();
    server.run("serve", SERVE).exits(1).says("before a rotation");
    server.run("rotate-wrap-key", "").exits(1);
}

#[test]
#[ignore = "needs OpenBao's `bao`"]
fn key_that_transit_sealed_opens_only_with_transit() {
    let (socket, repo) = (free_socket(), Repo::bare(""));
    let mut bao = Command::new("bao");
    bao.args(["server", "-dev", "-dev-no-store-token"])
        .env("BAO_DEV_LISTEN_ADDRESS", socket.to_string());
    let daemon = Daemon(
        bao.env("BAO_DEV_ROOT_TOKEN_ID", "canary-token")
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let admin = Api { url: format!("http://{socket}/v1"), token: Some("canary-token".into()) };
    until("OpenBao", || std::net::TcpStream::connect(socket).ok());
    until("Transit", || {
        (admin.post("/sys/mounts/transit", json!({"type": "transit"})).status < 300).then_some(())
    });
    for key in ["capy", "other"] {
        assert!(admin.post(&format!("/transit/keys/{key}"), json!({})).status < 300);
    }
    repo.write("token", "canary-token\n");
    let transit = format!(
        "--transit-url {}/transit --transit-token-file {}/token --transit-key",
        admin.url,
        repo.dir.display()
    );

    // A new server never writes its key bare.
    let born_sealed = Server::with(&format!("{transit} capy"));
    let file = |server: &Server| std::fs::read_to_string(server.data().join("wrap.key")).unwrap();
    assert!(file(&born_sealed).starts_with("capy-sealed-wrap-key:1:vault:v1:"));

    let mut server = Server::start();
    let (owner, bare) = (Repo::on(&server, "A=1\n"), file(&server));
    server.run("serve", &format!("{SERVE} {transit} capy")).exits(1).says("is not sealed");
    admin.post("/transit/keys/capy/rotate", json!({}));
    server.run("rotate-wrap-key", &format!("{transit} capy")).ok();
    assert!(file(&server).contains("vault:v2:"));
    crate::blind::assert_absent_under(&server.stored(), &[bare.trim()[16..].into()]);
    server.kill();
    server.flags = born_sealed.flags.clone();
    server.resume();

    let sealed = file(&server);
    server.run("serve", SERVE).exits(1).says("is sealed");
    server.run("serve", &format!("{SERVE} {transit} other")).exits(1).says("400");
    repo.write("token", "canary-wrong");
    server.run("serve", &format!("{SERVE} {transit} capy")).exits(1).says("403").hides("canary");
    drop(daemon);
    server.run("serve", &format!("{SERVE} {transit} capy")).exits(1).says("cannot reach");
    assert_eq!((owner.get("A"), file(&server)), ("1".into(), sealed));
}
