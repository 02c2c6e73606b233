"""Defines the pytest fixtures that all the interoperability tests share."""

import pytest

pytest.register_assert_rewrite("lab", "peers")

from lab import Lab  # noqa: E402
from peers.postgres import Postgres  # noqa: E402


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def postgres():
    with Postgres() as server:
        yield server
