"""A directory to adopt."""

import json
import os

from cli.helpers import refused
from harness import assert_same_tree, describe_tree, pactfs, run
from harness.sandbox import is_mounted


class Place:
    def __init__(self, parent, user, name="project"):
        self.parent, self.user, self.path = parent, user, parent / name
        self.home = parent / f".{name}.pactfs"
        self.path.mkdir(parents=True)
        for directory in parent, self.path:
            user.own(directory)

    def do(self, *words, **options):
        return pactfs(*words, self.path, user=self.user, **options)

    def refuses(self, *words, saying):
        return refused(*words, self.path, user=self.user, saying=saying)

    def shell(self, script, **options):
        return run("sh", "-ec", script, user=self.user, cwd=self.path, **options)

    def tree(self, path=None):
        return self.user.call(describe_tree, path or self.path)

    def status(self):
        return json.loads(self.do("status", "--json").stdout)

    def assert_untouched(self, tree):
        assert not is_mounted(self.path) and os.listdir(self.parent) == [self.path.name]
        assert_same_tree(tree, self.tree())
