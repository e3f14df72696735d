#!/usr/bin/env python3
"""capy-server's authenticated, audited co-decrypt beside OpenBao's Transit decrypt, on loopback.

Needs Linux, wrk, PostgreSQL with psql, and bao on PATH or named by BAO.
BIN names a folder with a capy-server that is already built.
With --against, it compares that server with another build, and needs no bao.
With --ratio, it gives only the ratios to OpenBao at 100,000 members, as medians of three runs.
A build that --against names then takes part in the same runs.
"""

import sys

# Or else the import below would leave a __pycache__ in the checkout.
sys.dont_write_bytecode = True

import argparse
import os
import signal
import sqlite3
import subprocess
from contextlib import ExitStack
from http.client import HTTPException
from statistics import median

from server_setup import (
    CONNECTIONS,
    ORG_SIZES,
    THREADS,
    Failure,
    Target,
    capy,
    capy_server,
    find,
    floor,
    openbao,
    run,
    say,
    start_postgres,
)

WARM_UP_SECONDS = 2
RUNS = 3


def report(targets: list[Target], bar: Target) -> None:
    print(
        "| Server | Requests/s | Range | p50, ms | p99, ms | p50 alone, ms"
        " | Peak memory, MiB | Speed | Memory |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for target in targets:
        rate, p50, p99 = target.medians()
        rates = [each.rate for each in target.rounds]
        print(
            f"| {target.name} | {rate:,.0f} | {min(rates):,.0f} to {max(rates):,.0f}"
            f" | {p50:.2f} | {p99:.2f} | {median(target.alone_ms):.2f} | {target.peak_mib:.1f}"
            f" | {rate / bar.medians().rate:.2f}x | {target.peak_mib / bar.peak_mib:.2f}x |"
        )
    print(
        "\nSpeed and Memory are ratios to OpenBao at its best: in memory, with one token and no"
        "\naudit device. Peak memory is the server process's VmHWM, without PostgreSQL's own."
    )


def race(targets: list[Target], seconds: int, rounds: int, *, also_alone: bool = True) -> None:
    say("Warming up")
    for target in targets:
        target.load(min(seconds, WARM_UP_SECONDS))
    # Interleaved, so that a slow minute on the machine falls on every server.
    for number in range(1, rounds + 1):
        say(f"Round {number} of {rounds}")
        for target in targets if number % 2 else reversed(targets):
            target.rounds.append(target.load(seconds))
            # Under full load, latency is mostly the wait in the queue.
            if also_alone:
                target.alone_ms.append(target.load(1, connections=1)[1])
    for target in targets:
        target.finish()


def compare(other: str, seconds: int, rounds: int) -> None:
    find("wrk")
    find("psql")
    programs = (capy_server(), find(other))
    with ExitStack() as stack:
        targets = []
        for cluster in (None, start_postgres(stack)):
            for size in ORG_SIZES:
                targets += [capy(stack, program, cluster, size) for program in programs]
        for target in targets:
            target.check_decryption()
        race(targets, seconds, rounds)
    print("| Server | Requests/s | The other build's | Ratio | Range of the ratio |")
    print("|---|--:|--:|--:|--:|")
    for own, theirs in zip(targets[::2], targets[1::2]):
        ratios = [a.rate / b.rate for a, b in zip(own.rounds, theirs.rounds)]
        print(
            f"| {own.name} | {own.medians().rate:,.0f} | {theirs.medians().rate:,.0f}"
            f" | {median(ratios):.3f} | {min(ratios):.2f} to {max(ratios):.2f} |"
        )
    print(f"\nMedians of {rounds} x {seconds} s. Each ratio is of two neighbouring rounds.")


def measure(seconds: int, rounds: int) -> None:
    bao = find(os.environ.get("BAO") or "bao")
    find("wrk")
    find("psql")
    program = capy_server()
    with ExitStack() as stack:
        say("Setting up OpenBao")
        bar = openbao(stack, bao, audited=False)
        targets = [bar, openbao(stack, bao, audited=True)]
        for cluster in (None, start_postgres(stack)):
            targets += [capy(stack, program, cluster, size) for size in ORG_SIZES]
        for target in targets:
            target.check_decryption()
        targets.append(floor(stack, program))
        race(targets, seconds, rounds)
    report(targets, bar)
    print(
        f"Medians of {rounds} x {seconds} s of wrk -t{THREADS} -c{CONNECTIONS}, on"
        f" {len(os.sched_getaffinity(0))} cores that it shares with the servers."
        f"\n{run(program, '--version')}, {run(bao, 'version').partition(' (')[0]}."
    )


def rates_in_one_run(bao: str, builds: dict[str, str], seconds: int, rounds: int) -> dict[str, float]:
    """Each server's median rate, with OpenBao's first. Every process and database is new."""
    with ExitStack() as stack:
        targets = [openbao(stack, bao, audited=False)]
        for cluster in (None, start_postgres(stack)):
            for label, program in builds.items():
                target = capy(stack, program, cluster, max(ORG_SIZES))
                target.name += label
                targets.append(target)
        for target in targets:
            target.check_decryption()
        race(targets, seconds, rounds, also_alone=False)
    return {target.name: target.medians().rate for target in targets}


def measure_ratios(other: str | None, seconds: int, rounds: int) -> None:
    bao = find(os.environ.get("BAO") or "bao")
    find("wrk")
    find("psql")
    builds = {"": capy_server()}
    if other:
        builds[", the other build"] = find(other)
    runs = []
    for number in range(1, RUNS + 1):
        say(f"Run {number} of {RUNS}")
        runs.append(rates_in_one_run(bao, builds, seconds, rounds))
    bar = next(iter(runs[0]))
    print("| Server | Requests/s | Ratio to OpenBao | In each run |")
    print("|---|--:|--:|--:|")
    for name in runs[0]:
        rate = median(rates[name] for rates in runs)
        ratios = [rates[name] / rates[bar] for rates in runs]
        each = ", ".join(f"{ratio:.2f}" for ratio in ratios)
        print(f"| {name} | {rate:,.0f} | {median(ratios):.2f} | {each} |")
    print(f"\nMedians of {RUNS} runs, each the median of {rounds} interleaved rounds of {seconds} s.")


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=positive, help="of one round (default: 5, or 2 with --ratio)")
    parser.add_argument("--rounds", type=positive, default=3, help="for each server (default: 3)")
    parser.add_argument("--against", metavar="PROGRAM", help="another build of capy-server")
    parser.add_argument("--ratio", action="store_true", help="only the ratios to OpenBao, from three runs")
    options = parser.parse_args()
    seconds = options.seconds or (2 if options.ratio else 5)
    # As an exception, so that the servers and the folders are still cleaned up.
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, lambda number, _: sys.exit(128 + number))
    try:
        if options.ratio:
            measure_ratios(options.against, seconds, options.rounds)
        elif options.against:
            compare(options.against, seconds, options.rounds)
        else:
            measure(seconds, options.rounds)
    except (Failure, OSError, HTTPException, sqlite3.Error, subprocess.SubprocessError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
