#!/usr/bin/env python3
"""What waiting watchers cost capy-server, and how soon a change reaches them.

Needs Linux, wrk, and PostgreSQL with psql. BIN names a folder with a capy-server that is already built.
"""

import sys

# Or else the import below would leave a __pycache__ in the checkout.
sys.dont_write_bytecode = True

import asyncio
import re
import resource
import secrets
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from server_setup import HOST, Failure, Round, Target, capy, capy_server, say, start_postgres

WATCHERS = 1_000
ROUNDS = 5
# How long the server holds a request.
SECONDS = 20


class Watchers:
    """Each is a member with a connection of its own, and asks again when its time is up."""

    def __init__(self, target: Target) -> None:
        self.target = target
        org = target.path.removesuffix("/co-decrypt")
        self.org, self.path = org, f"{org}/projects/{secrets.token_hex(16)}/environments/dev/head"

    async def watch(self, token: str, delay: float) -> float:
        """Gives the time of its first answer that is not a 200."""
        await asyncio.sleep(delay)
        reader, writer = await asyncio.open_connection(HOST, self.target.server.port)
        request = f"GET {self.path} HTTP/1.1\r\nHost: {HOST}\r\nAuthorization: Bearer {token}\r\n\r\n"
        try:
            while True:
                writer.write(request.encode())
                head = await reader.readuntil(b"\r\n\r\n")
                length = re.search(rb"content-length: (\d+)", head)
                if not head.startswith(b"HTTP/1.1 200") or not length:
                    return time.monotonic()
                await reader.readexactly(int(length[1]))
        finally:
            writer.close()

    async def start(self, over: float) -> list[asyncio.Task[float]]:
        tasks = [
            asyncio.create_task(self.watch(request.token, over * index / WATCHERS))
            for index, request in enumerate(self.target.requests[:WATCHERS])
        ]
        await asyncio.sleep(over + 1)
        return tasks


def resident_mb(target: Target) -> float:
    status = Path(f"/proc/{target.server.process.pid}/status").read_text()
    return int(re.findall(r"VmRSS:\s+(\d+) kB", status)[0]) * 1024 / 1e6


async def stop(tasks: list[asyncio.Task[float]]) -> None:
    if any(task.done() for task in tasks):
        raise Failure("a watcher was refused")
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    await asyncio.sleep(1)


async def measure(target: Target) -> str:
    def lone_caller() -> Round:
        return target.load(SECONDS // 4, connections=1)

    before, watchers = resident_mb(target), Watchers(target)
    tasks = await watchers.start(over=1)
    await asyncio.sleep(SECONDS)
    memory = resident_mb(target) - before
    await stop(tasks)

    without, beside = [], []
    for number in range(1, ROUNDS + 1):
        say(f"Round {number} of {ROUNDS}")
        without.append(await asyncio.to_thread(lone_caller))
        # Spread as they would be after a while, so that a quarter of them renew during the load.
        tasks = await watchers.start(over=SECONDS - 1)
        beside.append(await asyncio.to_thread(lone_caller))
        await stop(tasks)

    # A kick wakes every watcher in the org, and ends one.
    tasks = await watchers.start(over=1)
    began = time.monotonic()
    owner, leaver = target.requests[0].token, {"email": f"member-{WATCHERS - 1}@example.com"}
    await asyncio.to_thread(target.server.post, f"{watchers.org}/kick", owner, leaver)
    ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    reached = ended.pop().result() - began
    await stop([task for task in tasks if not task.done()])

    def pair(rounds: list[Round]) -> str:
        return f"{median(x.p50_ms for x in rounds):.3f}, {median(x.p99_ms for x in rounds):.2f}"

    return f"| {target.name} | {memory:.1f} | {pair(without)} | {pair(beside)} | {reached:.2f} |"


def main() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    try:
        with ExitStack() as stack:
            program, clusters = capy_server(), (None, start_postgres(stack))
            targets = (capy(stack, program, cluster, WATCHERS) for cluster in clusters)
            rows = [asyncio.run(measure(target)) for target in targets]
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")
    print("| Server | More memory, MB | Unlock's p50 and p99, ms | With watchers | A kick arrives, s |")
    print("|---|--:|--:|--:|--:|", *rows, sep="\n")
    print(f"\n{WATCHERS:,} watchers. The unlocks are a lone caller's, as medians of {ROUNDS} rounds.")


if __name__ == "__main__":
    main()
