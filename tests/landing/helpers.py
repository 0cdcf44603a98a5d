def work(checkout, name, script, **options):
    """Runs the script as a step of the named transaction."""
    return checkout.pactfs("run", "--in", name, "--", "sh", "-ec", script, **options).stdout


def land(checkout, name, status=0):
    return checkout.pactfs("commit", name, "--merge", status=status).stderr


def listed(checkout, name):
    lines = checkout.pactfs("diff", name).stdout.splitlines()
    return sorted(line.split("\t")[-1] for line in lines)


def subjects(checkout, revision="HEAD"):
    return checkout.sh(f"git log --format=%s {revision}").splitlines()


def assert_sound(checkout):
    assert checkout.sh("git fsck --no-progress --strict 2>&1") == ""


def edit(path, line, text):
    return f"sed -i '{line}s/.*/{text}/' {path}"
