"""The released clients, each with its own Lua, beside today's in one process.

Each folder holds a verbatim copy of that release's `client/tallyd_client`. Never edit one.
"""

import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

FOLDER = Path(__file__).with_name("released")
FOLDERS = {"0.1.0": FOLDER, "0.2.0": FOLDER / "0.2.0"}


def _take_out():
    names = [name for name in sys.modules if name.partition(".")[0] == "tallyd_client"]
    return {name: sys.modules.pop(name) for name in names}


def _load(folder):
    todays = _take_out()
    try:
        with patch.object(sys, "path", [str(folder), *sys.path]):
            package = import_module("tallyd_client")
            if (folder / "tallyd_client/testing.py").exists():
                import_module("tallyd_client.testing")
    finally:
        _take_out()
        sys.modules.update(todays)
    assert Path(package.__file__).parent.parent == folder
    return package


# Each release's `tallyd_client`, by its version.
CLIENTS = {version: _load(folder) for version, folder in FOLDERS.items()}
ReleasedGate = CLIENTS["0.1.0"].Gate
