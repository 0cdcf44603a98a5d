"""One boot under qemu, with no network, no disk and no KVM."""

import dataclasses
import re
import shutil
import subprocess
import sys
import threading
import time

BOOT_LIMIT = 300
COMPLAINT = re.compile(
    r"Oops|BUG[: ]|WARNING: .*CPU|Kernel panic|general protection fault|blocked for more than|"
    r"detected stall|Out of memory")


@dataclasses.dataclass
class Outcome:
    release: str = "?"
    page_size: int = 0
    boot_seconds: float = 0
    status: int | None = None  # of the tests; None if they did not finish
    faults: list[str] = dataclasses.field(default_factory=list)


def command(machine, linux, initramfs, results):
    arguments = (f"console={machine.serial}0 serial={machine.serial} pactfs_guest=1 loglevel=7 "
                 "panic=-1 mitigations=off cryptomgr.notests init_on_alloc=0 no_timer_check")
    return [
        *machine.qemu, "-accel", "tcg,thread=multi", "-smp", "2", "-m", "3G", "-nodefaults",
        "-nic", "none", "-display", "none", "-no-reboot",
        "-kernel", linux, "-initrd", initramfs, "-append", arguments,
        "-serial", f"file:{results}/console", "-serial", "stdio",
        "-serial", f"file:{results}/report.xml",
    ]


def follow(port, outcome, log):
    """Notes the line that init sends first, and then shows what the tests print."""
    start = time.monotonic()
    if match := re.search(rb"booted (\S+) (\d+)\n", port.readline()):
        outcome.release, outcome.page_size = match[1].decode(), int(match[2])
        outcome.boot_seconds = time.monotonic() - start
    while data := port.read1():
        for file in sys.stdout.buffer, log:
            file.write(data)
            file.flush()


def judge(outcome, machine, console):
    if match := re.search(r"the tests exited (\d+)\n", console):
        outcome.status = int(match[1])
    if not outcome.page_size:
        outcome.faults.append("did not boot")
    elif outcome.page_size != machine.page_size:
        outcome.faults.append(f"pages of {outcome.page_size} bytes, not {machine.page_size}")
    elif outcome.status is None:
        outcome.faults.append("the tests did not finish")
    outcome.faults += [f"the kernel said: {line}"
                       for line in console.splitlines() if COMPLAINT.search(line)]


def boot(machine, linux, archives, results, limit):
    """Leaves `console`, `output` and `report.xml` in `results`."""
    outcome = Outcome()
    (results / "console").touch()
    initramfs = results / "initramfs"
    with initramfs.open("wb") as whole:
        for archive in archives:
            with archive.open("rb") as part:
                shutil.copyfileobj(part, whole)
    with (results / "output").open("wb") as log, subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", *command(machine, linux, initramfs, results)],
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as qemu:
        follower = threading.Thread(target=follow, args=(qemu.stdout, outcome, log))
        follower.start()
        try:
            follower.join(min(BOOT_LIMIT, limit))
            if outcome.page_size:
                follower.join(limit - min(BOOT_LIMIT, limit))
            if follower.is_alive():
                outcome.faults.append("out of time")
        finally:
            qemu.kill()
            follower.join()
            initramfs.unlink()
    judge(outcome, machine, (results / "console").read_text(errors="replace"))
    return outcome
