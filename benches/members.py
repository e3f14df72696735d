#!/usr/bin/env python3
"""How long `cargo capy members` takes at 100,000 members, with SQLite on loopback.

Needs git. BIN names a folder with cargo-capy and capy-server that are already built.
"""

import sys

# Or else the imports below would leave a __pycache__ in the checkout.
sys.dont_write_bytecode = True

import json
from collections.abc import Callable
from pathlib import Path
from statistics import median

from contention import OWNER, Team, new_team
from server_setup import Failure, Sqlite, capy_server

MEMBERS = 100_000
RUNS = 3


def fill(team: Team) -> None:
    """Adds members whom the owner invited, each with one device."""
    random_id = "lower(hex(randomblob(16)))"
    added = f"FROM orgs o, users u WHERE u.email <> '{OWNER}'"
    Sqlite(team.top).fill(f"""
        WITH RECURSIVE n (at) AS (SELECT 2 UNION ALL SELECT at + 1 FROM n WHERE at < {MEMBERS})
        INSERT INTO users (id, email, created)
        SELECT {random_id}, 'member-' || at || '@example.com', unixepoch() FROM n;
        INSERT INTO memberships (org_id, user_id, rights, created)
        SELECT o.id, u.id, 'member rw *', u.created {added};
        INSERT INTO devices (id, org_id, user_id, machine, name, next_id, created)
        SELECT {random_id}, o.id, u.id, {random_id}, 'laptop', '', u.created {added};
        INSERT INTO admissions (org_id, email, number, kind, by_email, created)
        SELECT o.id, u.email, 1, 'joined', '{OWNER}', u.created {added};
    """)


def time_listing(team: Team, command: str, addresses: Callable[[str], list[str]]) -> None:
    runs = [team.owner.run(command) for _ in range(RUNS)]
    for done in runs:
        listed = addresses(done.stdout)
        if len(listed) != MEMBERS or len(set(listed)) != MEMBERS:
            raise Failure(f"{command} did not print each member once")
    seconds = median(done.seconds for done in runs)
    print(f"{command} with {MEMBERS:,} members: {seconds:.2f} s, as the median of {RUNS} runs")


def main() -> None:
    try:
        with new_team(Path(capy_server())) as team:
            fill(team)
            time_listing(team, "members", lambda text: [line.split()[0] for line in text.splitlines()])
            time_listing(team, "members --json", lambda text: [each["email"] for each in json.loads(text)])
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
