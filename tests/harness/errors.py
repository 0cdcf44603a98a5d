"""Expecting a system call to fail."""

import contextlib
import errno

import pytest


@contextlib.contextmanager
def raises_errno(*numbers):
    with pytest.raises(OSError) as caught:
        yield caught
    wanted = " or ".join(errno.errorcode[number] for number in numbers)
    assert caught.value.errno in numbers, f"wanted {wanted}, got {caught.value!r}"
