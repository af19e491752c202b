"""Model files that ship with the package."""

from pathlib import Path

from qjax._core.errors import ModelError, suggest

__all__ = ["names", "path", "text"]


def _files() -> dict[str, Path]:
    return {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}


def names() -> dict[str, str]:
    """The name of each example, with the one-line description that opens its file."""
    return {name: text(name).partition("\n")[0].removeprefix("# ") for name in _files()}


def path(name: str) -> Path:
    """Where an example is installed, for `qjax.load` or `qjax.files.read`."""
    files = _files()
    key = name.strip().lower().removesuffix(".toml").replace("_", "-")
    if key not in files:
        raise ModelError(f"There is no example called {name!r}. {suggest(key, files)}")
    return files[key]


def text(name: str) -> str:
    """An example's file, with its comments."""
    return path(name).read_text(encoding="utf-8")
