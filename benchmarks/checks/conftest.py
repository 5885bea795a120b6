"""These have the settings of the tests. They run for long, so they are compiled as users do."""

import pytest

from tests.conftest import as_users_compile, data, float32, lenient  # noqa: F401


@pytest.fixture(scope="module", autouse=True)
def optimized(as_users_compile):  # noqa: F811
    pass
