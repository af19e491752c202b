"""Load text, whichever editor saved it, and save files safely."""

import codecs
import contextlib
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import TextIO

from qjax._core.errors import ModelError, suggest

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 32

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]{1,40})["']""")
# Western text has its accented letters among plain ones. Longer runs mean another alphabet, and
# a valid UTF-8 pair means that two encodings are mixed.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]")


def load(path: Path) -> str:
    """The text of a file, with plain line ends."""
    try:
        if path.is_dir():
            raise ModelError("This is a folder. Name a model file in it.")
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise ModelError(f"There is no such file. {_nearby(path)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"The file cannot be read: {reason}. Check its name and access.") from None
    if len(data) > MAX_BYTES:
        raise ModelError(
            f"The file is larger than the limit of {MAX_BYTES // 2**20} MB. Check that it is a "
            "model, and save it without stored results."
        )
    text = _decode(data).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    # Some DOS tools end a file with Ctrl-Z, and some writers pad it with zeros.
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise ModelError("The file is not text. Give a TOML, JSON or JMVA file.")
    # Text copied from a README brings its code fence. The line numbers stay as they were.
    if text.lstrip().startswith("```") and text.rstrip().endswith("\n```"):
        text = re.sub("```.*", "", text.rstrip().removesuffix("```"), count=1)
    if not text.strip():
        raise ModelError("The file is empty. `qjax example` lists models to start from.")
    return text


def stream(path: Path) -> TextIO:
    """A file too large to `load`, with plain line ends. Bytes that are not text become U+FFFD."""
    with path.open("rb") as start:
        encoding = _stated_encoding(start.read(4)) or "utf-8"
    return path.open(encoding=encoding.replace("utf-8", "utf-8-sig"), errors="replace")


def _nearby(path: Path) -> str:
    with contextlib.suppress(OSError):
        advice = suggest(path.name, [other.name for other in path.parent.glob("*.*")])
        if advice.startswith("Did you mean"):
            return advice
    return "Check the name and the folder."


def _stated_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every format starts with an ASCII character, which has one zero byte in UTF-16.
    if len(data) > 1 and data[:2].count(0) == 1:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    declared = _DECLARED.match(data)
    # A declaration that could be read byte by byte is not in UTF-16, whatever it says.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def _decode(data: bytes) -> str:
    stated = _stated_encoding(data)
    try:
        return data.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except (LookupError, ValueError):
        raise ModelError(f"The encoding {stated} is unknown. Save the file as UTF-8.") from None
    if stated is None and not _NOT_WESTERN.search(data):
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode("cp1252")
    raise ModelError(
        f"Line {line} is not {(stated or 'utf-8').upper()} text, and its encoding cannot be told. "
        "Save the file as UTF-8."
    )


def save(name: str, data: bytes) -> None:
    """Write a file whole or not at all. A link keeps pointing at it."""
    target = Path(os.path.realpath(name))
    # `tempfile` would make the file private, whatever the umask says.
    draft = target.with_name(f".qjax-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
