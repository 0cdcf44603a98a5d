"""Programs that add one to a counter under a lock, and ways of holding them at a step."""

import select
import subprocess
from pathlib import Path

from harness import spawn, wait_until

# With a third argument it says "open" and "locked", and waits for a line after each.
INCREMENT = """
import fcntl, os, sys
def pause(step):
    if sys.argv[3:]:
        print(step, flush=True)
        input()
how, name = sys.argv[1:3]
lock = os.open(name, os.O_RDWR | os.O_CREAT)
pause("open")
getattr(fcntl, how)(lock, fcntl.LOCK_EX)
pause("locked")
fd = lock if name == "counter" else os.open("counter", os.O_RDWR)
value = int(os.pread(fd, 20, 0))
os.ftruncate(fd, 0)
os.pwrite(fd, b"%d" % (value + 1), 0)
if fd != lock:
    os.close(fd)
getattr(fcntl, how)(lock, fcntl.LOCK_UN)
pause("unlocked")
"""


def increment(how, name):
    return ["/usr/bin/python3", "-ISc", INCREMENT, how, name]


class Stepper:
    """A program that prints a word at each step, and then waits for a line."""

    def __init__(self, *argv, **options):
        self.child = spawn(*argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)

    def reaches(self, step):
        assert self.child.stdout.readline().strip() == step
        return self

    def go(self, line=""):
        print(line, file=self.child.stdin, flush=True)
        return self

    def is_held_up(self):
        """Waits until it has reached its next step, or is waiting for the daemon."""
        def has_spoken():
            return bool(select.select([self.child.stdout], [], [], 0)[0])

        wchan = Path(f"/proc/{self.child.pid}/wchan")
        wait_until(lambda: has_spoken() or "request" in wchan.read_text(), "it to go on or wait")
        return not has_spoken()

    def finish(self):
        self.child.communicate("\n" * 5, 60)
        return self.child.returncode
