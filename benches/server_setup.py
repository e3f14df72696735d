"""Starts the servers that the benchmarks measure, fills their databases, and sends them load."""

import base64
import hashlib
import json
import os
import random
import re
import secrets
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

REPOSITORY = Path(__file__).resolve().parent.parent
HOST = "127.0.0.1"
# The load shares the machine with the server, so it takes as little of it as it can.
THREADS = 1
CONNECTIONS = 32
ORG_SIZES = (10, 100_000)
# Spread over the whole table, so that the figure is not that of one cached row.
CALLERS = 2_000
PLAINTEXT_BYTES = 128
# A developer's own settings could point a server at real data, or change what is measured.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("CAPY_", "BAO_", "VAULT_", "PG"))
}

Json = dict[str, Any]


class Failure(Exception):
    """The run gives no figures that can be trusted."""


class Request(NamedTuple):
    token: str
    body: Json
    plaintext: str


class Member(NamedTuple):
    user: str
    token: str
    machine: str
    device: str


class Round(NamedTuple):
    rate: float
    p50_ms: float
    p99_ms: float


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run(*command: str | Path, stdin: str = "") -> str:
    done = subprocess.run(command, input=stdin, env=ENVIRONMENT, capture_output=True, text=True)
    if done.returncode != 0:
        raise Failure(f"{command[0]} failed: {(done.stderr or done.stdout).strip()[-2000:]}")
    return done.stdout.strip()


def scratch(stack: ExitStack) -> Path:
    return Path(stack.enter_context(TemporaryDirectory(prefix="capy-bench-")))


def new_plaintext() -> str:
    return base64.b64encode(secrets.token_bytes(PLAINTEXT_BYTES)).decode()


class Server:
    """A server's process, with its log in a file."""

    def __init__(
        self, stack: ExitStack, folder: Path, command: list[str], variables: dict[str, str]
    ) -> None:
        self.name, self.folder, self.port = Path(command[0]).name, folder, 0
        with (folder / "log").open("wb") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=ENVIRONMENT | variables,
            )
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def wait_for(self, pattern: str) -> re.Match[str]:
        deadline = time.monotonic() + 30
        while not (found := re.search(pattern, self.log())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"{self.name} did not start:\n{self.log()[-2000:]}")
            time.sleep(0.05)
        return found

    def post(self, path: str, token: str, body: Json) -> Json:
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        with closing(HTTPConnection(HOST, self.port, timeout=30)) as connection:
            connection.request("POST", path, json.dumps(body).encode(), headers)
            response = connection.getresponse()
            text = response.read().decode()
        if response.status not in (200, 204):
            raise Failure(f"{self.name} answered {response.status} to POST {path}: {text}")
        reply: Json = json.loads(text or "{}")
        return reply

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        if not (found := re.search(r"VmHWM:\s+(\d+) kB", status)):
            raise Failure(f"{self.name} has ended:\n{self.log()[-2000:]}")
        return int(found[1]) / 1024

    def stop(self) -> None:
        self.process.terminate()
        if self.process.wait(timeout=60) != 0:
            raise Failure(f"{self.name} did not stop cleanly:\n{self.log()[-2000:]}")


@dataclass
class Target:
    """One row of the table."""

    name: str
    server: Server
    path: str
    requests: list[Request]
    plaintext_of: Callable[[Json], str]
    count_audited: Callable[[], int] | None = None
    method: str = "POST"
    answered: int = 0
    rounds: list[Round] = field(default_factory=list)
    alone_ms: list[float] = field(default_factory=list)
    peak_mib: float = 0

    def check_decryption(self) -> None:
        token, body, plaintext = random.choice(self.requests)
        if self.plaintext_of(self.server.post(self.path, token, body)) != plaintext:
            raise Failure(f"{self.name}: the reply is not what was wrapped")
        self.answered += 1

    def load(self, seconds: int, connections: int = CONNECTIONS) -> Round:
        # Through a file, since any user can read a process's arguments.
        file = self.server.folder / "requests"
        file.write_text("".join(f"{r.token}\t{json.dumps(r.body)}\n" for r in self.requests))
        output = run(
            "wrk",
            f"--threads={THREADS}",
            f"--connections={connections}",
            f"--duration={seconds}s",
            "--timeout=10s",
            f"--script={REPOSITORY / 'benches/server.lua'}",
            f"http://{HOST}:{self.server.port}{self.path}",
            "--",
            file,
            self.method,
        )
        count, micros, p50, p99, not_ok, broken = map(int, output.splitlines()[-1].split())
        if not_ok or broken or not count:
            raise Failure(
                f"{self.name}: {not_ok} of {count} responses were not 200,"
                f" and there were {broken} socket errors or timeouts"
            )
        self.answered += count
        # The last batch of audit events must not be written in the next server's time.
        time.sleep(0.25)
        return Round(count / micros * 1e6, p50 / 1000, p99 / 1000)

    def finish(self) -> None:
        self.peak_mib = self.server.peak_mib()
        self.server.stop()
        if self.count_audited:
            audited = self.count_audited()
            outcome = f"{self.name}: {self.answered:,} answered, {audited:,} audited"
            # There may be more, since wrk does not count what is in flight when it stops.
            if audited < self.answered:
                raise Failure(outcome)
            say(outcome)

    def medians(self) -> Round:
        return Round(*map(median, zip(*self.rounds)))


def openbao(stack: ExitStack, bao: str, *, audited: bool) -> Target:
    folder, root = scratch(stack), secrets.token_hex(16)
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    command = [bao, "server", "-dev", "-dev-no-store-token", f"-dev-listen-address={HOST}:{port}"]
    audit_log = folder / "audit.log"
    if audited:
        # By default, OpenBao takes audit devices only from its configuration.
        config = folder / "audit.hcl"
        path = json.dumps(str(audit_log))
        config.write_text(f'audit "file" "bench" {{ options {{ file_path = {path} }} }}\n')
        command.append(f"-config={config}")
    server = Server(stack, folder, command, {"BAO_DEV_ROOT_TOKEN_ID": root, "HOME": str(folder)})
    server.wait_for("Root Token:")
    server.port = port

    policy = 'path "transit/decrypt/bench" { capabilities = ["update"] }'
    server.post("/v1/sys/mounts/transit", root, {"type": "transit"})
    server.post("/v1/transit/keys/bench", root, {"type": "aes256-gcm96"})
    server.post("/v1/sys/policies/acl/bench", root, {"policy": policy})
    created = server.post("/v1/auth/token/create", root, {"policies": ["bench"]})
    requests = []
    for _ in range(min(ORG_SIZES)):
        plaintext = new_plaintext()
        sealed = server.post("/v1/transit/encrypt/bench", root, {"plaintext": plaintext})
        body = {"ciphertext": sealed["data"]["ciphertext"]}
        requests.append(Request(created["auth"]["client_token"], body, plaintext))

    def count_audited() -> int:
        with audit_log.open("rb") as lines:
            return sum(b'"type":"response"' in x and b"transit/decrypt/" in x for x in lines)

    return Target(
        f"OpenBao Transit, {'file' if audited else 'no'} audit device",
        server,
        "/v1/transit/decrypt/bench",
        requests,
        lambda reply: str(reply["data"]["plaintext"]),
        count_audited if audited else None,
    )


class Sqlite:
    name = "SQLite"

    def __init__(self, folder: Path) -> None:
        self.file = folder / "data/capy.db"
        self.variables: dict[str, str] = {}

    def fill(self, script: str) -> None:
        with closing(sqlite3.connect(self.file, timeout=30)) as database:
            # Random keys touch every page of an index, which the default cache cannot hold.
            database.execute("PRAGMA cache_size = -262144")
            database.executescript(f"BEGIN; {script} COMMIT; PRAGMA wal_checkpoint(TRUNCATE);")

    def count(self, query: str) -> int:
        with closing(sqlite3.connect(self.file)) as database:
            return int(database.execute(query).fetchone()[0])


class Postgres:
    name = "PostgreSQL"

    def __init__(self, cluster: str) -> None:
        database = f"bench_{secrets.token_hex(4)}"
        self.psql(f"{cluster}/postgres", f"CREATE DATABASE {database};")
        self.url = f"{cluster}/{database}"
        self.variables = {"CAPY_DATABASE_URL": self.url}

    @staticmethod
    def psql(url: str, script: str) -> str:
        return run("psql", "-XqAt", "--set=ON_ERROR_STOP=1", url, stdin=script)

    def fill(self, script: str) -> None:
        # The rows fit together, and checking their foreign keys would be most of the wait.
        unchecked = "SET LOCAL session_replication_role = replica;"
        self.psql(self.url, f"BEGIN; {unchecked} {script} COMMIT;")
        # Or else PostgreSQL would tidy up after the bulk load in the middle of some round.
        self.psql(self.url, "VACUUM ANALYZE; CHECKPOINT;")

    def count(self, query: str) -> int:
        return int(self.psql(self.url, query))


def start_postgres(stack: ExitStack) -> str:
    script, folder = REPOSITORY / "tests/postgres.sh", scratch(stack)

    def stop() -> None:
        if (folder / "data/postmaster.pid").exists():
            run(script, "stop", folder)

    stack.callback(stop)
    return run(script, "start", folder)


def inserts(table: str, rows: list[str]) -> Iterator[str]:
    for at in range(0, len(rows), 1000):
        yield f"INSERT INTO {table} VALUES ({'), ('.join(rows[at : at + 1000])});\n"


def org_script(org: str, key_check: str, members: list[Member]) -> str:
    now = int(time.time())
    users, sessions, memberships, devices = [], [], [], []
    for index, (user, token, machine, device) in enumerate(members):
        session = hashlib.sha256(f"capy:session:{token}".encode()).hexdigest()
        role = "member" if index else "owner"
        users.append(f"'{user}', 'member-{index}@example.com', {now}")
        sessions.append(f"'{session}', '{user}', '{machine}', {now}, {now + 86_400}")
        memberships.append(f"'{org}', '{user}', '{role} rw *', {now}")
        devices.append(f"'{device}', '{org}', '{user}', '{machine}', 'laptop', '', {now}")
    tables = {
        "orgs (id, key_check, created)": [f"'{org}', '{key_check}', {now}"],
        "users (id, email, created)": users,
        "sessions (hash, user_id, machine, created, expires)": sessions,
        "memberships (org_id, user_id, rights, created)": memberships,
        "devices (id, org_id, user_id, machine, name, next_id, created)": devices,
    }
    return "".join(each for table, rows in tables.items() for each in inserts(table, rows))


def serve(stack: ExitStack, program: str, folder: Path, variables: dict[str, str]) -> Server:
    command = [program, "serve", "--data", str(folder / "data"), "--listen", f"{HOST}:0"]
    # The highest limit, so that the limiter does its work and refuses nothing.
    server = Server(stack, folder, [*command, "--rate-limit", "65535"], variables)
    server.port = int(server.wait_for(r"listening on http://[\d.]+:(\d+)\s")[1])
    return server


def floor(stack: ExitStack, program: str) -> Target:
    """HTTP, the log and the metrics, with no session, database, key or audit event."""
    server = serve(stack, program, scratch(stack), {})
    name = "capy-server, `/healthz`"
    return Target(name, server, "/healthz", [Request("", {}, "")], str, method="GET")


def capy(stack: ExitStack, program: str, cluster: str | None, size: int) -> Target:
    folder = scratch(stack)
    database = Postgres(cluster) if cluster else Sqlite(folder)
    name = f"capy-server, {database.name}, {size:,} members"
    say(f"Setting up {name}")
    server = serve(stack, program, folder, database.variables)

    new = secrets.token_hex
    org, key_check = new(16), new(32)
    members = [Member(new(16), f"capy_session_{new(32)}", new(16), new(16)) for _ in range(size)]
    database.fill(org_script(org, key_check, members))

    def wrap(member: Member) -> Request:
        inner = new_plaintext()
        body = {"purpose": "device", "name": "laptop", "inner": inner, "key_check": key_check}
        wrapped = server.post(f"/orgs/{org}/wrap", member.token, body)
        return Request(member.token, wrapped, inner)

    # Each wrap waits for the disk, and a few at a time can share those waits.
    with ThreadPoolExecutor(4) as pool:
        callers = members if size <= CALLERS else random.sample(members, CALLERS)
        requests = list(pool.map(wrap, callers))

    unlocks = "SELECT COUNT(*) FROM events WHERE action = 'unlock' AND refused = ''"
    return Target(
        name,
        server,
        f"/orgs/{org}/co-decrypt",
        requests,
        lambda reply: str(reply["inner"]),
        lambda: database.count(unlocks),
    )


def find(program: str) -> str:
    if not (path := shutil.which(program)):
        raise Failure(f"{program} was not found; see --help for what is needed")
    return os.path.abspath(path)


def capy_server() -> str:
    if folder := os.environ.get("BIN"):
        return find(os.path.join(folder, "capy-server"))
    manifest = str(REPOSITORY / "Cargo.toml")
    build = ["cargo", "build", "--release", "--locked", "--manifest-path", manifest]
    subprocess.run(build, check=True)
    target = os.environ.get("CARGO_TARGET_DIR") or REPOSITORY / "target"
    return find(os.path.join(target, "release/capy-server"))
