#!/usr/bin/env python3
"""How soon a program starts once it is approved, and what a guard costs `exec` in dev.

Needs Linux, Cargo, openssl, and PostgreSQL with psql. It takes cargo-capy and capy-server from the
folder that BIN names, or else from PATH.
"""

import sys

# Or else the imports below would leave a __pycache__ in the checkout.
sys.dont_write_bytecode = True

import argparse
import os
import random
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from passkey import Passkey
from peers_setup import EMAIL, Bench, Place, dotenv, made_up
from server_setup import HOST, Failure, Postgres, Server, find, say, start_postgres

SECRETS = 50
APPROVALS = 40
DEV_RUNS = 200
# Replicas must agree on this. Nothing connects to it.
PUBLIC_URL = "http://localhost"
# The program prints the time. Its own start counts against Capy.
CLOCK = ["date", "+%s%N"]


def serve(bench: Bench, data: Path, variables: dict[str, str]) -> Server:
    options = ["--data", str(data), "--listen", f"{HOST}:0", "--public-url", PUBLIC_URL]
    server = Server(bench.stack, bench.folder(), [bench.capy_server, "serve", *options], variables)
    server.port = int(server.wait_for(r"listening on http://[\d.]+:(\d+)\s")[1])
    return server


class Project:
    """A project with dev and production, in an org of its own."""

    def __init__(self, bench: Bench, server: Server, data: Path, variables: dict[str, str]) -> None:
        self.capy = bench.capy
        self.server = server
        self.place = bench.package("project")
        self.passkey = Passkey(bench.folder(), PUBLIC_URL)
        self.phrase = bench.folder() / "phrase"

        operator = Place(bench.folder(), self.place.variables | variables)
        code = operator.run(bench.capy_server, "login-code", "--data", data, EMAIL)
        url = f"http://{HOST}:{server.port}"
        self.place.run(self.capy, "login", "--server", url, "--email", EMAIL, stdin=code)
        (self.place.folder / ".env").write_text(dotenv(made_up(SECRETS)))
        init = ["init", "--server", url, "--new-org", "--phrase-file", str(self.phrase)]
        self.place.run(self.capy, *init)
        self.place.run(self.capy, "sync")
        (self.place.folder / ".env.production").write_text(dotenv(made_up(SECRETS)))
        self.place.run(self.capy, "env", "add", "production")

    def guard(self) -> None:
        self.approved(self.server, "env", "guard", "production", stdin=self.phrase.read_text())
        (self.place.folder / ".env.production").unlink(missing_ok=True)
        _, value = self.approved(self.server, "get", "SECRET_00000", "--env", "production")
        if value != made_up(1)["SECRET_00000"]:
            raise Failure("an approval did not give the value")

    def approved(self, page_server: Server, *arguments: str, stdin: str = "") -> tuple[int, str]:
        """Runs a command, and gives the time at which the passkey's answer left, and the output."""
        with ExitStack() as stack:
            process = subprocess.Popen(
                [self.capy, "--yes", *arguments],
                cwd=self.place.folder,
                env=self.place.variables,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            assert process.stdin and process.stdout and process.stderr
            process.stdin.write(stdin)
            process.stdin.close()

            said = ""
            while "open this link" not in said:
                if not (line := process.stderr.readline()):
                    raise Failure(f"`{arguments[0]}` asked nobody: {said}")
                said += line
            page = urlsplit(process.stderr.readline().strip()).path
            code = process.stderr.readline().strip()
            challenge = page_server.post(f"{page}/challenge", "", {"code": code, "email": EMAIL})
            answer = self.passkey.answer(challenge["webauthn"]["publicKey"])

            # A person answers once the command is waiting, at any point between the server's looks.
            time.sleep(random.uniform(0.2, 0.4))
            sent = time.time_ns()
            page_server.post(f"{page}/answer", "", {"webauthn": answer})
            output = process.stdout.read()
            if process.wait() != 0:
                raise Failure(f"`{arguments[0]}` failed: {process.stderr.read()}")
            return sent, output.strip()

    def approval_ms(self, page_server: Server) -> float:
        sent, started = self.approved(page_server, "exec", "--env", "production", "--", *CLOCK)
        return (int(started) - sent) / 1e6

    def dev_ms(self) -> float:
        began = time.time_ns()
        started = self.place.run(self.capy, "exec", "--", *CLOCK)
        return (int(started) - began) / 1e6


def measure(bench: Bench) -> dict[str, list[float]]:
    data = bench.folder() / "data"
    server = serve(bench, data, {})
    unguarded = Project(bench, server, data, {})
    guarded = Project(bench, server, data, {})
    guarded.guard()

    database = Postgres(start_postgres(bench.stack)).variables
    shared_data = bench.folder() / "data"
    first = serve(bench, shared_data, database)
    second = serve(bench, shared_data, database)
    replicated = Project(bench, first, shared_data, database)
    replicated.guard()

    times: dict[str, list[float]] = {}
    for name, project, page_server in [
        ("Approval, SQLite", guarded, server),
        ("Approval, PostgreSQL", replicated, first),
        ("Approval at another replica, PostgreSQL", replicated, second),
    ]:
        say(name)
        times[name] = [project.approval_ms(page_server) for _ in range(APPROVALS)]

    say("exec in dev")
    projects = {"`exec` in dev, no guard": unguarded, "`exec` in dev, production guarded": guarded}
    # They take turns, so that a change in the machine's load falls on both.
    for _ in range(DEV_RUNS):
        for name, project in projects.items():
            times.setdefault(name, []).append(project.dev_ms())
    return times


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    try:
        if not os.environ.get("BIN"):
            os.environ["BIN"] = os.path.dirname(find("capy-server"))
        with ExitStack() as stack:
            times = measure(Bench(stack))
    except (Failure, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
    print("| Until the program runs | Median, ms | Worst, ms | Runs |")
    print("|---|--:|--:|--:|")
    for name, runs in times.items():
        print(f"| {name} | {median(runs):.1f} | {max(runs):.1f} | {len(runs)} |")
    print(f"\nOn loopback, with {SECRETS} secrets in each environment.")
    print("An approval counts from when the passkey's answer is sent, so its check is included.")


if __name__ == "__main__":
    main()
