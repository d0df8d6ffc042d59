"""Which program serves a folder: one that is installed on the machine, or the wheel's."""

import os

import psutil
import pytest

from billing.errors import ConfigError
from tallyd.embedded import Postgres, Valkey, binaries

pytestmark = pytest.mark.heavy

KINDS = pytest.mark.parametrize("kind", [Postgres, Valkey])


def run(kind, folder, prefer_installed=True):
    """Whether the wheel's program served."""
    server = kind(folder, durable=False, prefer_installed=prefer_installed)
    server.start()
    try:
        return "site-packages" in psutil.Process(server.pid).cmdline()[0]
    finally:
        server.stop()


@pytest.fixture
def only(tmp_path, monkeypatch):
    """`only(name=script)` leaves these as the machine's only servers."""

    def only(**scripts):
        (folder := tmp_path / "bin").mkdir(exist_ok=True)
        for name, script in scripts.items():
            (folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (folder / name).chmod(0o755)
        monkeypatch.setattr(binaries, "PLACES", ())
        monkeypatch.setattr(os, "get_exec_path", lambda *_: [str(folder)])

    return only


def need(kind):
    if not any(binaries.candidates(kind.program_names)):
        pytest.skip(f"No {kind.name} is installed.")


@KINDS
def test_a_folder_keeps_the_kind_of_server_that_made_it(kind, tmp_path, only):
    need(kind)
    assert run(kind, tmp_path / "old", prefer_installed=False)
    # 0.1.0 wrote no such file.
    (tmp_path / "old" / "program").unlink()
    assert run(kind, tmp_path / "old")
    assert not run(kind, tmp_path / "new")
    only()
    assert not run(kind, tmp_path / "new")


@KINDS
def test_a_server_that_has_moved_is_found_and_one_that_is_gone_is_named(kind, tmp_path, only):
    need(kind)
    run(kind, folder := tmp_path / "data")
    gone = tmp_path / "gone" / (folder / "program").read_text().rpartition("/")[2]
    (folder / "program").write_text(str(gone))
    assert not run(kind, folder)
    (folder / "program").write_text(str(gone))
    only(postgres="echo 'postgres (PostgreSQL) 99.1'", initdb="")
    with pytest.raises(ConfigError, match=f"made by {gone}"):
        run(kind, folder)


@KINDS
def test_old_and_broken_servers_are_passed_over(kind, tmp_path, only):
    only(
        postgres="echo 'postgres (PostgreSQL) 14.9'",
        initdb="",
        **{"redis-server": "echo 'Redis server v=6.0.16'", "valkey-server": "exit 127"},
    )
    assert run(kind, tmp_path / "data")
