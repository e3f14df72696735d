#!/usr/bin/env python3
"""What long histories and racing writers cost, with the real programs and SQLite on loopback.

Needs git. BIN names a folder with cargo-capy and capy-server that are already built.
Arguments choose among status, writers, rotations and growth. Without any, the first three run.
"""

import sys

# Or else the import below would leave a __pycache__ in the checkout.
sys.dont_write_bytecode = True

import json
import secrets
import shutil
import sqlite3
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

from server_setup import ENVIRONMENT, Failure, capy_server

PUSHES = (500, 2_000)
KICKS = 10
WRITERS = 20
PUSHES_A_WRITER = 5
ROTATIONS = 20
WRITERS_BESIDE_A_ROTATION = 4
MANIFEST = '[package]\nname = "app"\nversion = "0.1.0"\nedition = "2024"\n'
OWNER = "owner@example.com"


class Done(NamedTuple):
    code: int
    stdout: str
    stderr: str
    seconds: float


class Checkout(NamedTuple):
    program: Path
    folder: Path
    home: Path

    def attempt(self, command: str, stdin: str = "") -> Done:
        start = time.monotonic()
        done = subprocess.run(
            [self.program, *command.split()],
            cwd=self.folder,
            env=ENVIRONMENT | {"CAPY_HOME": str(self.home)},
            input=stdin,
            capture_output=True,
            text=True,
        )
        return Done(done.returncode, done.stdout, done.stderr, time.monotonic() - start)

    def run(self, command: str, stdin: str = "") -> Done:
        done = self.attempt(command, stdin)
        if done.code != 0:
            raise Failure(f"{command} failed: {done.stderr.strip()[-2000:]}")
        return done


class Team:
    """A server, and the checkout of the owner of its one org."""

    def __init__(self, program: Path, top: Path, url: str) -> None:
        self.program = program
        self.top = top
        self.url = url
        self.owner = Checkout(program.with_name("cargo-capy"), top / "app", top / "home")
        (self.owner.folder / "src").mkdir(parents=True)
        (self.owner.folder / "src/main.rs").write_text("fn main() {}\n")
        (self.owner.folder / "Cargo.toml").write_text(MANIFEST)
        (self.owner.folder / ".env").write_text(f"API_KEY={secrets.token_hex(16)}\n")
        subprocess.run(["git", "init", "--quiet", self.owner.folder], check=True)
        self.log_in(self.owner, OWNER)
        self.owner.run(f"init --server {url} {self.phrase_file()}")
        self.owner.run("sync")

    def phrase_file(self) -> str:
        return f"--phrase-file ../phrase-{secrets.token_hex(4)}"

    def log_in(self, checkout: Checkout, email: str) -> None:
        ask = [str(self.program), "login-code", "--data", str(self.top / "data"), email]
        code = subprocess.run(ask, capture_output=True, text=True, check=True).stdout
        checkout.run(f"login --server {self.url} --email {email}", code)

    def join(self, name: str, limits: str = "") -> Checkout:
        """Gives a new member's checkout, on a machine of their own."""
        member = self.owner._replace(folder=self.top / name, home=self.top / f"home-{name}")
        shutil.copytree(self.owner.folder, member.folder, ignore=shutil.ignore_patterns(".capy", ".env*"))
        self.log_in(member, f"{name}@example.com")
        member.run("redeem", self.owner.run(f"invite {name}@example.com {limits}").stdout)
        return member

    def offboard(self, name: str) -> Done:
        return self.owner.run(f"kick {name}@example.com --rotate --yes {self.phrase_file()}")

    def database(self) -> closing[sqlite3.Connection]:
        return closing(sqlite3.connect(self.top / "data/capy.db", timeout=10))

    def blobs(self) -> str:
        with self.database() as db:
            count = "SELECT COUNT(*), SUM(id NOT IN (SELECT blob_id FROM revisions)) FROM blobs"
            stored, unnamed = db.execute(count).fetchone()
        return f"{unnamed:,} of {stored:,} blobs are named by no revision"


@contextmanager
def new_team(program: Path) -> Iterator[Team]:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        serve = [str(program), "serve", "--data", f"{folder}/data", "--listen", "127.0.0.1:0"]
        with log.open("w") as file:
            server = subprocess.Popen([*serve, "--rate-limit", "0", "--login-rate-limit", "0"], stderr=file)
        try:
            while "\n" not in log.read_text():
                if server.poll() is not None:
                    raise Failure("the server did not start")
                time.sleep(0.02)
            yield Team(program, Path(folder), log.read_text().splitlines()[0].split()[-1])
        finally:
            server.kill()
            server.wait()


def push_many(checkout: Checkout, pushes: int) -> None:
    for _ in range(pushes):
        checkout.run("set CHANGING", secrets.token_hex(16))


def median_millis(checkout: Checkout, command: str) -> str:
    return f"{median(checkout.run(command).seconds for _ in range(3)) * 1000:,.0f} ms"


def status(program: Path) -> None:
    with new_team(program) as team:
        for kick in range(KICKS):
            team.join(f"leaver-{kick}")
            team.offboard(f"leaver-{kick}")
        pushed = 0
        for pushes in PUSHES:
            push_many(team.owner, pushes - pushed)
            pushed = pushes
            if team.owner.run("status --json").stdout.count('"leaver-') != KICKS:
                raise Failure("status does not name each leaver")
            print(f"status after {KICKS} kicks and {pushes:,} pushes: {median_millis(team.owner, 'status')}")


def require_all_stored(team: Team, names: list[str]) -> None:
    team.owner.run("sync")
    stored = json.loads(team.owner.run("export --format json").stdout)
    if any(stored.get(name) != name for name in names):
        raise Failure("an acknowledged push was lost")


def writers(program: Path) -> None:
    with new_team(program) as team:
        members = [team.join(f"writer-{at}") for at in range(WRITERS)]

        def write(at: int) -> dict[str, Done]:
            names = [f"W{at}_{push}" for push in range(PUSHES_A_WRITER)]
            return {name: members[at].attempt(f"set {name}", name) for name in names}

        start = time.monotonic()
        with ThreadPoolExecutor(WRITERS) as pool:
            pushes = {name: done for own in pool.map(write, range(WRITERS)) for name, done in own.items()}
        seconds = time.monotonic() - start
        stored = [name for name, done in pushes.items() if done.code == 0]
        require_all_stored(team, stored)
        retries = sum(done.stderr.count("Retrying") for done in pushes.values())
        print(
            f"{WRITERS} writers: {len(pushes) - len(stored)} of {len(pushes)} pushes gave up, "
            f"in {seconds:.1f} s with {retries:,} retries; {team.blobs()}"
        )


def rotations(program: Path) -> None:
    with new_team(program) as team:
        members = [team.join(f"writer-{at}") for at in range(WRITERS_BESIDE_A_ROTATION)]
        stop = threading.Event()
        pushes: list[Done] = []

        def write(at: int) -> None:
            while not stop.is_set():
                pushes.append(members[at].attempt(f"set W{at}", secrets.token_hex(16)))

        rotated = []
        with ThreadPoolExecutor(len(members)) as pool:
            pool.map(write, range(len(members)))
            try:
                for _ in range(ROTATIONS):
                    # Writers who are still waiting out the last rotation would make this one easy.
                    goal = len(pushes) + 2 * len(members)
                    while len(pushes) < goal:
                        time.sleep(0.01)
                    rotated.append(team.owner.attempt(f"rotate-seed --keep-access --yes {team.phrase_file()}"))
            finally:
                stop.set()
        print(
            f"rotate-seed beside {len(members)} writers: {sum(done.code != 0 for done in rotated)} of {ROTATIONS} "
            f"failed; {sum(done.code != 0 for done in pushes)} of {len(pushes):,} pushes failed, "
            f"{sum(done.code == 6 for done in pushes)} of them with an integrity failure; {team.blobs()}"
        )


def growth(program: Path) -> None:
    """Times commands in an org, and in one with ten times the environments, members, leavers and revisions."""
    for scale in (1, 10):
        with new_team(program) as team:
            owner = team.owner
            envs = [f"env-{at}" for at in range(5 * scale)]
            for env in envs:
                (owner.folder / f".env.{env}").write_text(f"API_KEY={secrets.token_hex(16)}\n")
                owner.run(f"env add {env}")
            members = [team.join(f"member-{at}") for at in range(10 * scale)]
            for kick in range(2 * scale):
                team.join(f"leaver-{kick}")
                push_many(owner, 10)
                kicked = team.offboard(f"leaver-{kick}")
            team.join("limited", " ".join(f"--env {env}" for env in envs))
            print(f"{len(envs)} environments, {len(members)} members, {2 * scale} leavers and {20 * scale} pushes:")
            print(f"  kick --rotate: {kicked.seconds * 1000:,.0f} ms")
            print(f"  the same for a member who is limited to them all: {team.offboard('limited').seconds * 1000:,.0f} ms")
            print(f"  sync after sleeping through it: {members[0].run('sync').seconds * 1000:,.0f} ms")
            for command in ("status", "sync", "log", "members", "device list", "audit", "env rotate dev --yes"):
                print(f"  {command}: {median_millis(owner, command)}")


MEASURES: dict[str, Callable[[Path], None]] = {
    "status": status,
    "writers": writers,
    "rotations": rotations,
    "growth": growth,
}


def main() -> None:
    chosen = sys.argv[1:] or ["status", "writers", "rotations"]
    if not set(chosen) <= set(MEASURES):
        sys.exit(__doc__)
    program = Path(capy_server()).resolve()
    for name in chosen:
        MEASURES[name](program)
        sys.stdout.flush()


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
