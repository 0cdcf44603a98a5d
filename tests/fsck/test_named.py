"""Damage to named transactions."""

from fsck.anatomy import PAGE, Anatomy, flip_bit
from fsck.patient import data_of, fsck, kinds
from named.helpers import files, named, step, view


def test_a_damaged_one_is_salvaged_and_then_dropped_alone(mount, workdir):
    data = data_of("large", 3 * PAGE)
    (workdir / "large").write_bytes(data)
    (mount / "old").write_text("old\n")
    step(mount, "hurt", f"cp {workdir}/large .; echo 1 > small")
    step(mount, "whole", "rm old; echo 2 > new")
    mount.stop()
    assert fsck(mount.image, status=0)["named"] == 2
    flip_bit(mount.image, Anatomy(mount.image).holding(data[PAGE:]))

    fsck(mount.image, "-p", status=4)
    report = fsck(mount.image, "--salvage", workdir / "out", status=12)
    copies = workdir / "out" / report["salvage"]["named"]
    assert files(copies / "whole") == {"new": "2\n"}
    assert (copies / "hurt/small").read_text() == "1\n"
    assert (copies / "hurt/large").read_bytes() == data[:PAGE] + bytes(PAGE) + data[2 * PAGE:]
    assert "txn/hurt/large" in (workdir / "out" / report["salvage"]["list"]).read_text()

    report = fsck(mount.image, "-y", status=1)
    assert kinds(report) == {"named"} and report["losses"] == 1
    assert report["findings"][0]["path"] == ".pactfs/txn/hurt"
    assert list(named(mount.start())) == ["whole"]
    assert files(mount.path) == {"old": "old\n"}
    assert files(view(mount, "whole")) == {"new": "2\n"}
