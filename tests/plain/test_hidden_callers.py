"""The mount's owner keeps the supplementary groups where the daemon cannot look them up."""

import os
import stat

import pytest

from harness import run, spawn, wait_until
from harness.sandbox import is_mounted

GROUP = 4321
HIDDEN = {
    "pid 0": ["unshare", "--pid", "--fork", "--mount-proc=/proc", "--propagation=unchanged"],
    "hidepid": ["unshare", "--mount", "--propagation=unchanged", "sh", "-ec",
                'mount -t proc -o hidepid=invisible proc /proc; exec "$@"', "sh"],
}
# As ssh-agent does, it forbids looking into it. Setting an ACL keeps set-group-id only for members.
SET_ACL = """
import ctypes, os, struct, sys
assert ctypes.CDLL(None).prctl(4, 0, 0, 0, 0) == 0
entries = (1, 7, -1), (2, 7, 7), (4, 5, -1), (16, 7, -1), (32, 5, -1)
acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
os.setxattr(sys.argv[1], "system.posix_acl_access", acl)
"""


@pytest.mark.parametrize("how", HIDDEN)
def test_a_shared_directory_stays_set_group_id(mounts, workdir, user, how):
    mount = mounts(user=user, start=False)
    run("mount", "--bind", "--make-shared", mount.path.parent, mount.path.parent)
    member = ["setpriv", f"--reuid={user.uid}", f"--regid={user.gid}", f"--groups={GROUP}"]
    daemon = spawn(*HIDDEN[how], *member, "pactfs", "mount", "-f", mount.image, mount.path)
    wait_until(lambda: is_mounted(mount.path))
    shared = mount / "shared"
    run(*member, "install", "-d", "-m", "2775", "-g", GROUP, shared)
    run(*member, "/usr/bin/python3", "-c", SET_ACL, shared)
    assert user.call(os.stat, shared).st_mode & stat.S_ISGID
    run("umount", "-i", mount.path)
    assert daemon.wait() == 0
