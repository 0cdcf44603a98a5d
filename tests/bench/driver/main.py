"""The command line, and the run as a whole."""

import argparse
import dataclasses
import json
import math
import shlex
import signal
import sys
import time
from pathlib import Path
from typing import Callable

from . import (alternatives, bystander, concurrency, conditions, daily, history, host, locks,
               named, rates, realwork, report, storage, warm)
from .bench import PACTFS, WORKLOAD, Bench
from .process import STOP_SIGNALS, Failure, words
from .subjects import EVERY
from .workloads import BASIC, rows_of

ROUNDS = 5
FILESYSTEMS = [kind.name for kind in EVERY]


@dataclasses.dataclass
class Section:
    run: Callable  # measures, and returns Markdown
    workloads: tuple
    needs: tuple = ()
    compares: bool = False


SECTIONS = {
    "alternatives": Section(alternatives.measure, tuple(alternatives.ROWS), ("git", "make")),
    "daily": Section(daily.measure, tuple(daily.ROWS), ("git", "make")),
    "warm": Section(warm.measure, warm.ROWS, ("git",)),
    "writers": Section(warm.writers, warm.WRITERS),
    "bystander": Section(bystander.measure, tuple(bystander.ROWS)),
    "rates": Section(rates.compare, (*rows_of(BASIC), "sqlite"), compares=True),
    "fsync": Section(storage.durability, storage.SYNCED, ("strace",), compares=True),
    "programs": Section(
        realwork.compare, rows_of(realwork.PROGRAMS), ("git", "make", "dbench"), compares=True
    ),
    "start-up": Section(realwork.start_up, ("run-true",)),
    "conditions": Section(conditions.measure, conditions.ROWS, ("bindfs",)),
    "history": Section(history.measure, history.ROWS),
    "named": Section(named.measure, named.ROWS),
    "locks": Section(locks.measure, locks.ROWS),
    "committers": Section(concurrency.committers, tuple(concurrency.COMMITTERS)),
    "polling": Section(realwork.polling, rows_of(realwork.POLLED), ("make",)),
    "growth": Section(rates.growth, rows_of(rates.GROWING)),
    "ageing": Section(rates.ageing, rows_of(BASIC)),
    "space": Section(storage.space, tuple(storage.STORED), ("git",)),
    "schedulers": Section(concurrency.schedulers, tuple(concurrency.CONTENTION)),
}
IN_MANUAL = ("alternatives", "daily", "warm", "bystander", "history", "schedulers")


def some_of(known):
    def parse(text):
        for name in text.split(","):
            if name not in known:
                raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
        return text.split(",")

    return {"type": parse, "metavar": "A,B"}


def positive(kind):
    def number(text):
        if not 0 < kind(text) < math.inf:
            raise ValueError
        return kind(text)

    return number


def make_parser():
    listing = [f"  {name:12} {' '.join(section.workloads)}" for name, section in SECTIONS.items()]
    parser = argparse.ArgumentParser(
        prog="tests/bench/run",
        description="Measures pactfs beside other filesystems, and prints Markdown.",
        epilog="\n".join(["sections and their workloads:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    workloads = sorted({row for section in SECTIONS.values() for row in section.workloads})
    add("-s", "--sections", **some_of(SECTIONS), default=list(SECTIONS), help="only these")
    add("-w", "--workloads", **some_of(workloads), help="only these")
    add("-f", "--filesystems", **some_of(FILESYSTEMS), default=FILESYSTEMS,
        help=f"compare only these of {', '.join(FILESYSTEMS)}")
    add("-r", "--rounds", type=positive(int), default=ROUNDS, metavar="N", help=f"({ROUNDS})")
    add("--scale", type=positive(float), default=1, metavar="X", help="of every size (1)")
    add("-o", dest="mount_options", default="", metavar="OPTIONS", help="for pactfs mount")
    add("--dir", type=Path, default="/var/tmp", help="where to work, on the disk (/var/tmp)")
    add("--build", type=Path, metavar="DIR", help="measure this build instead of making one")
    add("--json", type=Path, metavar="FILE", help="write every sample there")
    add("--write-docs", action="store_true", help="renew the tables that docs/ has")
    add("--wrap", default="", metavar="COMMAND",
        help="put before each timed command; {pid} is the daemon's")
    add("--hold", action="store_true", help="only mount the first of -f, until interrupted")
    add("-v", "--verbose", action="store_true", help="show each sample")
    return parser


def parse_options():
    parser = make_parser()
    options = parser.parse_args()
    if options.workloads:
        wanted = set(options.workloads)
        options.sections = [s for s in options.sections if wanted & set(SECTIONS[s].workloads)]
        if not options.sections:
            parser.error("none of those sections has any of those workloads")
    altered = options.workloads or options.mount_options or options.wrap or options.scale != 1
    partial = options.rounds < ROUNDS or options.filesystems != FILESYSTEMS
    if options.write_docs and (altered or partial):
        parser.error("--write-docs needs whole sections, the defaults, and no fewer rounds")
    for path in (PACTFS, WORKLOAD) if options.build else ():
        if not (options.build / path).exists():
            parser.error(f"{options.build / path} is missing; build it, with libsqlite3-dev")
    return options


def needs(options):
    sections = [SECTIONS[name] for name in options.sections]
    compared = EVERY if any(section.compares for section in sections) else ()
    users = sections + [kind for kind in compared if kind.name in options.filesystems]
    return ["fusermount3", *(need for user in users for need in user.needs)]


def hold(bench):
    subject = bench.chosen(EVERY)[0]
    with subject.fresh():
        example = [bench.workload, "create", subject.path, "files=10000", "dirs=100"]
        print(f"mount: {subject.path}")
        print(f"daemon: {subject.daemon.pid if subject.daemon else 'none'}")
        print(f"try: {shlex.join(words(example))}", flush=True)
        signal.pause()


def run_sections(bench):
    """One that fails leaves no figure, and does not stop the others."""
    tables, failures = {}, {}
    for name in bench.options.sections:
        bench.section, began = name, time.monotonic()
        try:
            tables[name] = SECTIONS[name].run(bench)
            print(f"## {name}\n\n{tables[name]}\n", flush=True)
            print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
        except (Failure, OSError) as error:
            failures[name] = str(error)
            bench.samples = [sample for sample in bench.samples if sample.section != name]
            print(f"{name} failed: {error}", file=sys.stderr)
    return tables, failures


def measure(bench):
    options = bench.options
    machine = host.describe(bench.scratch)
    machine["Run"] = f"medians of {options.rounds} rounds at scale {options.scale:g}"
    hardware = "\n".join(f"- {name}: {value}" for name, value in machine.items())
    print(f"## hardware\n\n{hardware}\n", flush=True)
    tables, failures = run_sections(bench)
    if options.json:
        samples = [dataclasses.asdict(sample) for sample in bench.samples]
        result = {"hardware": machine, "tables": tables, "failures": failures, "samples": samples}
        options.json.write_text(json.dumps(result, indent=1) + "\n")
    if options.write_docs and tables:
        report.fill_region(host.TOP / "docs", "hardware", hardware)
        for name in tables.keys() & IN_MANUAL:
            report.fill_region(host.TOP / "docs", name, report.without_targets(tables[name]))
    return 1 if failures else 0


def stop(number, _frame):
    sys.exit(128 + number)


def main():
    options = parse_options()
    for number in STOP_SIGNALS:
        signal.signal(number, stop)
    host.prepare_environment()
    try:
        host.install(needs(options))
        build = options.build.resolve() if options.build else host.build()
        with host.scratch(options.dir) as scratch:
            if (kind := host.mount_field(scratch, "FSTYPE")) != "ext4":
                print(f"the column called ext4 is really {kind}; see --dir", file=sys.stderr)
            bench = Bench(options, build, scratch)
            return hold(bench) if options.hold else measure(bench)
    except (Failure, OSError) as error:
        print(f"tests/bench/run: {error}", file=sys.stderr)
        return 1
