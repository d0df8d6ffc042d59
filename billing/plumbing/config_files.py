"""Reading the small files that settings name, however an editor saved them."""

import codecs
import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from billing.errors import ConfigError


def require_files(variable: str, parameters: Mapping[str, str], *names: str) -> None:
    """Checks the files that a URL's parameters name: a driver would not say which it lacks."""
    for name in names:
        if (path := parameters.get(name)) and not os.access(path, os.R_OK):
            raise ConfigError(f"The {name} in {variable} names {path}, which cannot be read.")


def text_encoding(path: Path) -> str:
    """The encoding that reads the whole file. Without one, the error gives the line."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}.") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if wide else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8. Save the file as UTF-8.") from None
    if "\x00" in text:
        raise ConfigError(f"{path}: not UTF-8 text. Save the file as UTF-8.")
    return encoding


def read_text(path: Path) -> str:
    return path.read_text(text_encoding(path))


def odd_character(text: str) -> str:
    """A sentence about the first character that was pasted in unseen, or "" if there is none."""
    for character in text:
        hidden = not character.isprintable() and character not in "\t\r\n"
        if hidden or character in "\u2018\u2019\u201c\u201d\u201e":
            name = unicodedata.name(character, "control character").lower()
            what = "an invisible character" if hidden else "a curly quote"
            return f"It holds {what}, U+{ord(character):04X} ({name}). Type that part again."
    return ""
