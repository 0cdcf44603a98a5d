"""That the benchmark runs, cleans up and notices wrong data. No figure is judged here."""

import json
import re
import shutil
import signal
import subprocess
import sys

import pytest

from bench.driver import main, report
from harness import BUILD, SOURCE, run, spawn
from harness.sandbox import mount_table

WORKLOAD = BUILD / "tests/bench/pactfs-workload"
# dbench cannot run for less than two seconds, so only one test has it.
QUICK = [row for s in main.SECTIONS.values() for row in s.workloads if "dbench" not in row]


@pytest.fixture
def command(workdir):
    """The benchmark at a tiny scale. However it ends, it must leave nothing behind."""
    scratch = workdir / "scratch"
    scratch.mkdir()
    yield [
        sys.executable, SOURCE / "tests/bench/run", "--build", BUILD, "--dir", scratch,
        "--scale", "0.002", "--rounds", "1", "--json", workdir / "result.json",
    ]
    assert [path for path, _ in mount_table() if path.is_relative_to(scratch)] == []
    assert list(scratch.iterdir()) == []


def result(workdir):
    return json.loads((workdir / "result.json").read_text())


@pytest.mark.parametrize("section", main.SECTIONS)
def test_section_measures_all_its_workloads(command, workdir, section):
    # One peer is enough for real programs: the other sections mount them all.
    subjects = ["pactfs", "pactfs-run", "bindfs"] if section == "programs" else main.FILESYSTEMS
    printed = run(*command, "-s", section, "-w", ",".join(QUICK), "-f", ",".join(subjects)).stdout
    samples = result(workdir)["samples"]
    expected = set(main.SECTIONS[section].workloads) & set(QUICK)
    assert {sample["workload"] for sample in samples} == expected
    assert all(sample["amount"] > 0 for sample in samples)
    if main.SECTIONS[section].compares:
        assert {sample["subject"] for sample in samples} >= set(subjects) - {"pactfs-run"}
    assert result(workdir)["tables"][section] in printed
    if section == "ageing":
        assert re.search(r"was 9[01]% full", printed)


def test_dbench_runs_inside_a_transaction(command, workdir):
    run(*command, "-w", "dbench-4", "-f", "pactfs-run")
    [sample] = result(workdir)["samples"]
    assert sample["amount"] > 0 and sample["daemon_cpu"] > 0


@pytest.mark.parametrize(
    "workload, file",
    [("create", "d0/f7"), ("write-1m", "d0/f0"), ("append", "d0/f0"), ("replace", "d0/f9")],
)
def test_wrong_data_fails_the_run_and_leaves_no_figure(command, workdir, workload, file):
    spoil = f"""sh -c '"$@" && printf spoilt | dd of={file} bs=1 seek=999 conv=notrunc' -"""
    done = run(*command, "-s", "rates", "-w", workload, "-f", "pactfs", "--wrap", spoil, status=1)
    assert f"{file}: wrong data" in done.stderr
    assert result(workdir)["samples"] == [] and result(workdir)["tables"] == {}


def test_wrong_data_fails_real_work(command):
    spoil = """sh -c '"$@" && echo >> "$(find tree -type f | head -1)"' -"""
    done = run(*command, "-w", "untar", "-f", "pactfs", "--wrap", spoil, status=1)
    assert "wrong data" in done.stderr


DAMAGE = {
    "last bit": lambda data, other: data[:-1] + bytes([data[-1] ^ 1]),
    "short": lambda data, other: data[:4096],
    "long": lambda data, other: data + b"\0",
    "blocks swapped": lambda data, other: data[4096:] + data[:4096],
    "another file": lambda data, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_reading_notices(workdir, damage):
    layout = ["files=2", "size=8192"]
    run(WORKLOAD, "create", workdir, *layout)
    run(WORKLOAD, "read", workdir, *layout)
    first, second = workdir / "d0/f0", workdir / "d0/f1"
    second.write_bytes(DAMAGE[damage](second.read_bytes(), first.read_bytes()))
    assert "d0/f1: wrong data" in run(WORKLOAD, "read", workdir, *layout, status=1).stderr


def test_reading_notices_an_old_version(workdir):
    run(WORKLOAD, "create", workdir, "version=1")
    assert "wrong data" in run(WORKLOAD, "read", workdir, "version=2", status=1).stderr


def test_audit_notices_a_lost_transfer_and_lost_money(workdir):
    run(WORKLOAD, "deposit", workdir, "files=2")
    run(WORKLOAD, "audit", workdir, "files=2", "count=0")
    assert "wrong data" in run(WORKLOAD, "audit", workdir, "files=2", "count=1", status=1).stderr
    account = workdir / "d0/f0"
    account.write_bytes(bytes(account.stat().st_size))
    assert "wrong data" in run(WORKLOAD, "audit", workdir, "files=2", "count=0", status=1).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_takes_a_busy_mount_down(command, number):
    driver = spawn(*command, "--hold", stdout=subprocess.PIPE)
    path = driver.stdout.readline().removeprefix("mount: ").strip()
    assert path in [str(mounted) for mounted, _ in mount_table()]
    spawn("sh", "-c", "echo; exec sleep 600", cwd=path, stdout=subprocess.PIPE).stdout.readline()
    driver.send_signal(number)
    assert driver.wait() == 128 + number


def test_figures_of_a_small_run_stay_out_of_the_manual(command):
    assert "--write-docs needs" in run(*command, "--write-docs", status=2).stderr


def test_targets_stay_out_of_the_manual():
    text = report.table(["Work", "ms", "Target"], [["a", "1", report.verdict(1, most=2)]])
    assert report.without_targets(text) == report.table(["Work", "ms"], [["a", "1"]])


def test_the_manual_has_one_region_for_each_table(workdir):
    docs = shutil.copytree(SOURCE / "docs", workdir / "docs")

    def manual():
        return "".join(page.read_text("utf-8") for page in sorted(docs.rglob("*.md")))

    def prose():
        return re.sub(r"<!-- bench:.*?<!-- /bench:", "", manual(), flags=re.DOTALL)

    before = prose()
    for name in ["hardware", *main.IN_MANUAL]:
        report.fill_region(docs, name, "an earlier table")
        report.fill_region(docs, name, rf"\1 the {name} table")
        assert manual().count(f"<!-- bench:{name} -->") == 1
        assert manual().count(rf"\1 the {name} table") == 1
    assert "an earlier table" not in manual()
    assert prose() == before
