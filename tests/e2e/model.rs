//! Several members edit, sync, lose replies, sleep and get kicked, while the owner rotates, repairs
//! and restores, beside a model that is a few maps.

use std::collections::BTreeMap;

use crate::harness::*;

const NAMES: [&str; 3] = ["A", "B", "C"];
/// The member who holds only the key of `dev`.
const LIMITED: &str = "three";

type Values = BTreeMap<&'static str, String>;

struct Member {
    name: String,
    repo: Repo,
    is_kicked: bool,
    /// The step before which it runs no command.
    wakes_at: usize,
    /// What it last synced.
    base: Values,
    /// What its `.env` says.
    file: Values,
}

fn put(values: &mut Values, name: &'static str, value: Option<&String>) {
    match value {
        Some(value) => values.insert(name, value.clone()),
        None => values.remove(name),
    };
}

impl Member {
    /// The names that it has edited, and whether the server has another change to each.
    fn edits(&self, server: &Values) -> Vec<(&'static str, bool)> {
        let differs = |name: &&str| {
            self.file.get(name) != self.base.get(name) && self.file.get(name) != server.get(name)
        };
        NAMES
            .into_iter()
            .filter(differs)
            .map(|name| (name, server.get(name) != self.base.get(name)))
            .collect()
    }

    fn edit(&mut self, name: &'static str, value: Option<&String>) {
        match (self.file.contains_key(name), value) {
            (true, _) => self.repo.edit(name, value.map(String::as_str)),
            (false, Some(value)) => self.repo.append(".env", &format!("{name}={value}\n")),
            (false, None) => {}
        }
        put(&mut self.file, name, value);
    }

    /// `keeps_ours` answers every question.
    fn sync(&mut self, server: &mut Values, keeps_ours: bool, lossy: Option<&Proxy>) {
        let mut next = server.clone();
        for (name, is_conflict) in self.edits(server) {
            if keeps_ours || (!is_conflict && self.file.contains_key(name)) {
                put(&mut next, name, self.file.get(name));
            }
        }
        let lossy = lossy.filter(|_| next != *server && !self.is_kicked);
        let lose =
            |reply: Reply| if reply.status == 201 { Reply { status: 500, ..reply } } else { reply };
        lossy.inspect(|proxy| proxy.alter("/revisions", lose));
        let flags: String = NAMES
            .iter()
            .map(|name| format!(" --{} {name}", if keeps_ours { "ours" } else { "theirs" }))
            .collect();
        let run = self.repo.capy(&format!("sync{flags}"));
        lossy.inspect(|proxy| proxy.be_honest());
        match (self.is_kicked, lossy) {
            (true, _) => drop(run.exits(4)),
            (_, Some(_)) => (_, *server) = (run.exits(5), next),
            _ => (_, self.base, self.file, *server) = (run.ok(), next.clone(), next.clone(), next),
        }
    }

    fn set(&mut self, server: &mut Values, name: &'static str, value: &str) {
        let others: Vec<_> =
            self.edits(server).into_iter().filter(|(other, _)| *other != name).collect();
        let exit = if self.is_kicked {
            4
        } else {
            3 * i32::from(others.iter().any(|(_, is_conflict)| *is_conflict))
        };
        self.repo.capy_with(&format!("set {name}"), value).exits(exit);
        if exit == 0 {
            server.insert(name, value.into());
            let mut file = server.clone();
            others.iter().for_each(|(other, _)| put(&mut file, other, self.file.get(other)));
            (self.base, self.file) = (server.clone(), file);
        }
    }

    fn rejoin(&mut self, owner: &Repo, server: &Server) {
        let scope = if self.name == LIMITED { "--env dev" } else { "" };
        self.repo.redeem(server, &self.name, &owner.invite(&self.name, scope)).ok();
        self.is_kicked = false;
    }
}

fn seen(repo: &Repo) -> Values {
    let exported = repo.capy("export --format json").json();
    NAMES.into_iter().filter_map(|name| Some((name, exported[name].as_str()?.to_owned()))).collect()
}

struct World {
    server: Server,
    proxy: Proxy,
    owner: Repo,
    members: [Member; 3],
    stored: Values,
    dice: fastrand::Rng,
}

impl World {
    fn new(seed: u64) -> Self {
        let server = Server::start();
        let proxy = Proxy::before(&server);
        let owner = Repo::through(&proxy.url, &server, "KEPT=1\n");
        let members = ["one", "two", LIMITED].map(|name| Member {
            name: name.into(),
            repo: owner.teammate(&server, name, if name == LIMITED { "--env dev" } else { "" }),
            is_kicked: false,
            wakes_at: 0,
            base: Values::new(),
            file: Values::new(),
        });
        Self {
            server,
            proxy,
            owner,
            members,
            stored: Values::new(),
            dice: fastrand::Rng::with_seed(seed),
        }
    }

    /// A member edits, syncs or sets.
    fn work(&mut self, step: usize) {
        let Self { members, dice, stored, proxy, .. } = self;
        let (member, name) = (&mut members[dice.usize(..3)], NAMES[dice.usize(..3)]);
        let (action, value) = (dice.u8(..18), format!("v{step}-{}", dice.u16(..)));
        println!("  {} does {action} with {name}", member.name);
        match action {
            0..6 => return member.edit(name, Some(&value)),
            6..8 => return member.edit(name, None),
            _ if step < member.wakes_at => return,
            8..15 => member.sync(stored, dice.bool(), (action >= 12).then_some(proxy)),
            _ => member.set(stored, name, &value),
        }
        if !member.is_kicked {
            assert_eq!(seen(&member.repo), member.file);
        }
    }

    fn kick_or_rejoin(&mut self) {
        let (member, owner) = (&mut self.members[self.dice.usize(..3)], &self.owner);
        if member.is_kicked {
            return member.rejoin(owner, &self.server);
        }
        let rotate = format!("--rotate --yes --phrase-file ../phrase-{}", self.dice.u64(..));
        let flags = if self.dice.bool() { &rotate } else { "--no-report" };
        owner.capy(&format!("kick {} {flags}", address(&member.name))).ok();
        member.is_kicked = true;
    }

    /// The server loses some work, and the owner, who has seen all of it, puts it back.
    fn restore(&mut self, step: usize) {
        let backup = self.server.backup();
        (0..6).for_each(|_| self.work(step));
        self.owner.capy("sync").ok();
        self.server.run("restore", &format!("{backup} --yes")).ok();
        self.owner.capy("sync --accept-rollback").ok();
    }

    fn check_owner(&self) {
        self.owner.capy("sync").ok();
        assert_eq!(seen(&self.owner), self.stored);
    }
}

fn play(seed: u64) {
    let mut world = World::new(seed);
    let (code, release) =
        (world.owner.capy("deploy").ok().stdout, world.owner.new_machine("release"));
    for step in 0..80 {
        let action = world.dice.u8(..40);
        println!("seed {seed}, step {step}: {action}");
        match action {
            0..3 => world.kick_or_rejoin(),
            3 => drop(world.owner.hand_over()),
            4 => drop(world.owner.capy("env rotate dev --keep-access --yes").ok()),
            5 => (world.owner.push_garbage("dev"), world.owner.capy("env repair dev").ok()).0,
            6 => world.restore(step),
            7 => world.members[world.dice.usize(..3)].wakes_at = step + 30,
            8 => world.check_owner(),
            _ => world.work(step),
        }
    }
    let World { server, owner, members, stored, .. } = &mut world;
    for member in members.iter_mut() {
        if member.is_kicked {
            member.rejoin(owner, server);
        }
        member.sync(stored, true, None);
    }
    for repo in members.iter().map(|member| &member.repo).chain([&*owner]) {
        repo.capy("sync").ok();
        assert_eq!(
            (&seen(repo), repo.read("capy.lock")),
            (&*stored, members[0].repo.read("capy.lock"))
        );
    }
    // The first code opens the first release and the last.
    assert_eq!(release.with_code(&code, "get KEPT").ok().stdout, "1\n");
    owner.new_machine("last").with_code(&code, "sync --locked").ok();
}

#[test]
fn members_end_where_the_model_says() {
    let seeds = std::env::var("CAPY_TEST_SEEDS").map_or(2, |count| count.parse().unwrap());
    std::thread::scope(|scope| {
        for first in 0..2 {
            scope.spawn(move || (first..seeds).step_by(2).for_each(play));
        }
    });
}
