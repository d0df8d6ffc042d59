"""The Lua that runs in Redis: a script for each request, put together from `lua/parts/`."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from importlib.resources import files

from tallyd_client import keys, requests

_NAMES = {name: key for name, key in vars(keys).items() if name.isupper()}
_USES = re.compile(r"^\s*-- uses: (.*)", re.MULTILINE)
_COMMENT = re.compile(r"^\s*--.*", re.MULTILINE)
_WHOLE_KEY = re.compile(f"'({keys.PREFIX}[^']*[^':])'")


def _read(name: str) -> str:
    return (files("tallyd_client") / "lua" / f"{name}.lua").read_text(encoding="utf-8")


def _load_parts(names: Iterable[str], parts: dict[str, str]) -> dict[str, str]:
    """Loads each named part once, after the parts that it uses."""
    for name in names:
        if name not in parts:
            text = _read(f"parts/{name}")
            _load_parts(_used_by(text), parts)
            parts[name] = text
    return parts


def _used_by(text: str) -> list[str]:
    return " ".join(_USES.findall(text)).split()


class Script:
    """Lua, with the names from `keys` that it mentions and the parts on its `-- uses:` line.

    Every script has the part `numbers`. Its arguments are in the table `ask`, named by `takes`.
    """

    def __init__(self, body: str, takes: Sequence[str] = ()) -> None:
        parts = "".join(_load_parts(["numbers", *_used_by(body)], {}).values())
        named = ", ".join(f"{name} = ARGV[{n}]" for n, name in enumerate(takes, 1))
        code = _COMMENT.sub("", (named and f"local ask = {{ {named} }}\n") + parts + body)
        mentioned = (name for name in _NAMES if re.search(rf"\b{name}\b", code))
        self.source = "".join(f"local {name} = '{_NAMES[name]}'\n" for name in mentioned) + code
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()
        # As EVAL takes them. Only keys with a fixed name can be declared: an account's are named
        # after what the script finds out.
        fixed = sorted(set(_WHOLE_KEY.findall(self.source)))
        self.keys = (str(len(fixed)), *fixed)


GATE_SCRIPTS = {
    kind: Script(_read(kind), (*requests.CallerOptions._fields, *arguments._fields))
    for kind, arguments in requests.ARGUMENTS.items()
}
APPEND = Script(_read("append"))
CLOCK_OFFSET = Script("return redis.call('HGET', META, 'offset')")
