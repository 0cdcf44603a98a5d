"""Named transactions by way of the command."""

from history.helpers import at


def step(mount, name, script, *flags, **options):
    """Runs the script at the root of the mount, as one step."""
    return at(mount, "run", "--in", name, *flags, "--", "sh", "-ec", script, **options)


def view(mount, name):
    return mount / ".pactfs/txn" / name


def named(mount):
    return {each["name"]: each for each in mount.status()["named"]}


def pending(mount, *words):
    """What `diff` lists."""
    return {" ".join(line.split("\t")) for line in at(mount, "diff", *words).stdout.splitlines()}


def files(top):
    """Each file's text, by its path."""
    return {str(path.relative_to(top)): path.read_text() for path in top.rglob("*")
            if path.is_file()}
