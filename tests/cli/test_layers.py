"""The style stage's check that calls run one way."""

from pathlib import Path

import pytest

from harness import run

CHECK = Path(__file__).parents[2] / "tools/setup/layers.py"


@pytest.mark.parametrize("files, fault", [
    ({"fs/views/a.c": '#include "fs/ops/b.h"\n'}, "includes fs/ops/b.h"),
    ({"fs/fuse/waiting/a.c": '#include "fs/fuse/caches/b.h"\n'}, "includes fs/fuse/caches/b.h"),
    ({"pager/a.c": '#include "tests/b.h"\n'}, "includes tests/b.h"),
    ({"fs/views/a.h": "int up(void);\n", "fs/ops/b.c": "int up(void)\n{\n}\n"}, "defines up"),
    ({"fs/ops/a.c": "int a(void)\n{\n    b();\n}\n", "fs/ops/b.c": "int b(void)\n{\n    a();\n}\n"},
     "a circle of calls"),
    ({"fs/loose.c": ""}, "lies in no part"),
    ({"fs/ops/a.c": "#include <fuse_lowlevel.h>\n"}, "includes libfuse"),
])
def test_a_call_the_wrong_way_is_found(tmp_path, files, fault):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert fault in run("python3", CHECK, tmp_path, status=1).stdout
