"""pactfs scrub: finding damage under a mount."""

import contextlib
import json
import os
import random
import shutil
import subprocess
import threading
import time

import pytest

from cli.helpers import AWKWARD, Terminal, refused
from fsck.anatomy import PAGE, Anatomy, flip_bit, read_page, zero
from fsck.patient import BY_HAND, data_of, kinds, named, save
from harness import MIB, ioctl, pactfs, run, spawn
from history.helpers import at, plain
from named.helpers import step
from snapshots.helpers import churn, delete, snapshot

SCRUB = 12


def scrub(mount, status=0):
    return json.loads(pactfs("scrub", mount.path, "--json", "--rate", "0", status=status,
                             user=mount.user).stdout)


def spoil(mount, data):
    addr = Anatomy(mount.image).holding(data)
    flip_bit(mount.image, addr)
    return addr


def test_a_sound_mount_is_clean_and_the_status_remembers(mounts, anyone):
    mount = mounts(user=anyone)
    assert mount.status()["scrub"] is None
    mount.call(save, mount / "f", data_of("f", MIB))
    report = scrub(mount)
    assert report["state"] == "clean" and report["findings"] == []
    assert MIB < report["checked"] < 1.1 * MIB
    mount.kill()
    assert mount.start().status()["scrub"].items() <= report.items()
    assert "Scrub:    clean, at " in pactfs("status", mount.path, user=anyone).stdout


def test_damaged_data_is_named_by_every_path_though_it_is_cached(mounts):
    mount = mounts(BY_HAND)
    data = data_of("victim", 5 * PAGE + 10)
    save(mount / "other", data_of("other", MIB))
    save(mount / AWKWARD, data)
    os.link(mount / AWKWARD, mount / "link")
    snapshot(mount, "s")
    plain(mount, "cp link clone")
    assert (mount / "link").read_bytes() == data
    spoil(mount, data[2 * PAGE:])
    report = scrub(mount, status=4)
    assert (mount / "link").read_bytes() == data
    paths = {os.fsdecode(bytes.fromhex(each["path_hex"])) if "path_hex" in each else each["path"]
             for each in report["findings"] if not each["snapshot"]}
    assert paths == {AWKWARD, "link", "clone"} and ".pactfs/snap/s/link" in named(report)
    assert {(each["offset"], each["length"]) for each in report["findings"]} == {(2 * PAGE, PAGE)}
    said = at(mount, "scrub", status=4).stdout
    assert "loss: link: data is damaged (bytes 8192 to 12287)" in said and "\x1b" not in said
    assert "damaged" in at(mount, "status").stdout
    mount.stop()
    mount.fsck("-y", status=1)
    assert mount.start().status()["scrub"] is None
    scrub(mount)


def test_it_reads_the_disk_and_not_the_hosts_cache(mounts, workdir):
    """The host lies on a loop device, whose file is changed beneath the host."""
    disk, host = workdir / "disk", workdir / "host"
    run("truncate", "-s", "64M", disk)
    run("mkfs.ext4", "-q", "-b", PAGE, disk)
    run("mount", "--mkdir", "-o", "loop", disk, host)
    pactfs("mkfs", host / "image", "--max-size", "16M")
    mount, data = mounts(image=host / "image"), data_of("f", 3 * PAGE)
    save(mount / "f", data)
    scrub(mount)
    assert data[:PAGE] in mount.image.read_bytes()
    flip_bit(disk, disk.read_bytes().rindex(data[:PAGE]) // PAGE)
    assert (mount.remount() / "f").read_bytes() == data
    assert named(scrub(mount, status=4)) == {"f"}
    mount.check_image = False


def test_what_only_an_old_version_has(mounts):
    mount = mounts(BY_HAND + ",save_interval=1h")
    data = {name: data_of(name, 2 * PAGE) for name in ("snapshot", "history", "named", "rescued")}
    save(mount / "a", data["snapshot"])
    snapshot(mount, "s")
    save(mount / "a", data["history"])
    at(mount, "run", "--", "rm", "a")
    save(mount.image.parent / "source", data["named"])
    step(mount, "t", f"cp {mount.image.parent}/source b")
    with contextlib.suppress(OSError), open(mount / "c", "wb", buffering=0) as file:
        file.write(data["rescued"])
        mount.sync()
        mount.kill()
    scrub(mount.start())
    for each in data.values():
        spoil(mount, each)
    found = {(each["kind"], each["path"], each["snapshot"], each["named"], each["rescued"],
              each["loss"]) for each in scrub(mount, status=4)["findings"]}
    assert found == {("data", "a", "s", None, False, True), ("data", "b", None, "t", False, True),
                     ("data", "c", None, None, True, True),
                     ("history", None, None, None, False, False)}
    mount.check_image = False


@pytest.mark.parametrize("part, kind", [
    (lambda anatomy: anatomy.newest.addr, "root"), (lambda anatomy: anatomy.older.addr, "root"),
    (lambda anatomy: anatomy.newest.space, "allocation"), (Anatomy.bitmap, "allocation"),
], ids=["newer root", "older root", "index", "bitmap"])
def test_roots_and_the_map_are_rewritten(mounts, part, kind):
    mount = mounts(BY_HAND)
    save(mount / "f", data_of("f", MIB))
    anatomy = Anatomy(mount.remount().image)
    zero(mount.image, part(anatomy))
    report = scrub(mount, status=1)
    assert kinds(report) == {kind} and report["findings"][0]["repaired"]
    mount.kill()
    mount.fsck()
    assert mount.start().status()["scrub"]["state"] == "repaired"
    scrub(mount)


def test_a_read_only_mount_repairs_nothing(mounts):
    mount = mounts("ro")
    zero(mount.image, 0)
    before = mount.image.read_bytes()
    assert not scrub(mount, status=4)["findings"][0]["repaired"]
    assert mount.image.read_bytes() == before
    mount.check_image = False


@pytest.mark.parametrize("cached", [False, True])
def test_a_damaged_leaf_names_the_files_that_it_has(mounts, cached):
    mount = mounts(BY_HAND)
    files = {f"f{n}": data_of(n, 900) for n in range(100)}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    anatomy = Anatomy(mount.remount().image)
    (leaf,) = [node.addr for node in anatomy.nodes(anatomy.newest.files)
               if files["f50"] in read_page(mount.image, node.addr)]
    inside = {name for name, data in files.items() if data in read_page(mount.image, leaf)}
    if cached:
        (mount / "f50").read_bytes()
    flip_bit(mount.image, leaf)
    mount.allow_log("cannot be read")
    found = named(scrub(mount, status=4))
    assert inside <= found and len(found) <= len(inside) + 2
    mount.check_image = False


def test_no_page_in_use_escapes_it(mounts, rng, workdir):
    """fsck is the judge of which pages matter."""
    mount = mounts(BY_HAND + ",history=all", max_size="16M")
    for name in "ab":
        churn(mount.path, rng, 25)
        snapshot(mount, name)
        at(mount, "run", "--", "cp", "-r", "churn", name)
        step(mount, name, f"seq 5000 > {name}/new; rm -r churn/a")
    mount.stop()
    used = json.loads(pactfs("fsck", mount.image, "--json").stdout)["used"]
    assert scrub(mount.start("ro"))["checked"] >= used
    mount.stop()
    pages = range(Anatomy(mount.image).newest.log_pages + 2, mount.image.stat().st_size // PAGE)
    written = [addr for addr in pages if any(read_page(mount.image, addr))]
    sound = shutil.copy(mount.image, workdir / "sound")
    mount.allow_log("cannot be read")
    for addr in rng.sample(written, 25):
        mount.start("ro")
        flip_bit(mount.image, addr)
        found = pactfs("scrub", mount.path, "--rate", "0", status=None).returncode
        mount.stop()
        mount.fsck(status=found)
        shutil.copy(sound, mount.image)


def test_busy_writers_cause_no_alarm(mounts, seed):
    mount = mounts("history=all,history_size=1M,commit_interval=0.01,cache_size=256K",
                   max_size="24M")
    done, failures = threading.Event(), []

    def work(top, rng):
        try:
            while not done.is_set():
                churn(top, rng, 10)
                snapshot(mount, top.name)
                churn(top, rng, 10)
                delete(mount, top.name)
        except Exception as error:
            failures.append(error)

    threads = [threading.Thread(target=work, args=(mount / name, random.Random(f"{seed}{name}")))
               for name in "ab"]
    for thread in threads:
        thread.start()
    try:
        for _ in range(30):
            pactfs("scrub", mount.path, "--rate", "30M")
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert not failures


def test_versions_may_go_between_its_steps(mount, rng):
    for name in "abcdef":
        save(mount / "f", rng.randbytes(3 * MIB))
        snapshot(mount, name)
    with ioctl.directory(mount.path) as fd:
        doomed = list("abcdef")
        while not (report := ioctl.query_on(fd, SCRUB))["result"]:
            if doomed and report["checked"] > (8 - len(doomed)) * 2 * MIB:
                delete(mount, doomed.pop(0))
                save(mount / "filler", rng.randbytes(3 * MIB))
    assert report["result"]["state"] == "clean" and len(doomed) < 6


def test_it_keeps_to_its_rate_shows_progress_and_can_be_stopped(mount):
    save(mount / "f", bytes([1]) * 8 * MIB)
    began = time.monotonic()
    terminal = Terminal("pactfs", "scrub", mount.path, "--rate", "8M")
    terminal.expect("verifying: ")
    terminal.expect("clean; 8.")
    assert terminal.wait() == 0 and time.monotonic() - began > 0.9
    last = mount.status()["scrub"]
    slow = spawn("pactfs", "scrub", mount.path, "--rate", "1M", stdout=subprocess.PIPE)
    (mount / "meanwhile").write_text("works")
    slow.kill()
    slow.wait()
    assert mount.remount().status()["scrub"] == last


def test_refusals(mounts, user, workdir):
    mount = mounts("allow_other")
    refused("scrub", mount.path, user=user, saying="owner and root", status=8)
    assert json.loads(refused("scrub", workdir, "--json", saying="not on a pactfs mount",
                              status=8).stdout)["state"] == "failed"
    refused("scrub", mount.path, "--rate", "fast", saying="not a size", status=16)
