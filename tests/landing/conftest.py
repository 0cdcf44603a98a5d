from checkout.conftest import busy, checkout  # noqa: F401
