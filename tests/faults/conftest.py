from contextlib import ExitStack

import pytest

from chaos.rig.replicas import PostgresPair, RedisPair


@pytest.fixture
def postgres(tmp_path):
    """A primary and its standby. Name this fixture before `start`, so that it ends last."""
    with ExitStack() as stack:
        yield PostgresPair(stack, tmp_path / "postgres", durable=False)


@pytest.fixture
def valkey(tmp_path):
    with ExitStack() as stack:
        yield RedisPair(stack, tmp_path / "valkey", durable=False)
