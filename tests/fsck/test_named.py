"""Damage to named transactions."""

from fsck.anatomy import PAGE, Anatomy, flip_bit
from fsck.patient import data_of, fsck
from history.helpers import at
from named.helpers import files, named, step, view


def test_a_damaged_one_loses_only_the_page(mount, workdir):
    data = data_of("large", 3 * PAGE)
    (workdir / "large").write_bytes(data)
    (mount / "old").write_text("old\n")
    step(mount, "hurt", f"cp {workdir}/large .; echo 1 > small")
    step(mount, "whole", "rm old; echo 2 > new")
    mount.stop()
    assert fsck(mount.image, status=0)["named"] == 2
    flip_bit(mount.image, Anatomy(mount.image).holding(data[PAGE:]))
    left = data[:PAGE] + bytes(PAGE) + data[2 * PAGE:]

    fsck(mount.image, "-p", status=4)
    report = fsck(mount.image, "--salvage", workdir / "out", status=4)
    (finding,) = report["findings"]
    assert (finding["kind"], finding["named"], finding["path"]) == ("data", "hurt", "large")
    copies = workdir / "out" / report["salvage"]["named"]
    assert files(copies / "whole") == {"new": "2\n"}
    assert (copies / "hurt/small").read_text() == "1\n"
    assert (copies / "hurt" / finding["moved_to"]).read_bytes() == left
    assert "hurt: large" in (workdir / "out" / report["salvage"]["list"]).read_text()

    assert fsck(mount.image, "-y", status=1)["findings"] == [finding]
    assert list(named(mount.start())) == ["hurt", "whole"]
    assert files(view(mount, "whole")) == {"new": "2\n"}
    at(mount, "commit", "hurt")
    assert (mount / "small").read_text() == "1\n"
    assert (mount / finding["moved_to"]).read_bytes() == left
