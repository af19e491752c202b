"""Read and write model files, in the format that their names or contents show."""

import os
from pathlib import Path

from qjax._core.errors import ModelError, naming
from qjax._text import disk, syntax
from qjax.files import _lines
from qjax.files._model_file import ModelFile, from_document

_WRITERS = {".toml": syntax.format_toml, ".json": syntax.format_json}


def _from_text(text: str, suffix: str, source: str, allow_unstable: bool) -> ModelFile:
    # No TOML document starts with either sign, so content can overrule a wrong extension.
    start = text.lstrip()[:1]
    if start == "<" or (suffix == ".jmva" and start != "{"):
        from qjax.files import _jmva

        root = _jmva.tree(text)
        with _lines.placing(source, text, _jmva.outline):
            document = _jmva.document(root)
            model_file = from_document(document, source, allow_unstable=allow_unstable)
        return model_file._remarking(_jmva.remarks(root, document))
    parse = syntax.parse_json if start == "{" or suffix == ".json" else syntax.parse_toml
    document = parse(text)
    with _lines.placing(source, text, _lines.outline):
        return from_document(document, source, allow_unstable=allow_unstable)


def read(path: str | os.PathLike[str], *, allow_unstable: bool = False) -> ModelFile:
    """The model in a TOML, JSON or JMVA file.

    Every refusal starts with the file's name, and then the line if it concerns one.
    `from_document` explains `allow_unstable`.
    """
    source = os.fspath(path)
    with naming(source):
        file = Path(source)
        return _from_text(disk.load(file), file.suffix.lower(), source, allow_unstable)


def write(model_file: ModelFile, path: str | os.PathLike[str]) -> None:
    """Save as TOML or JSON, by the extension. A failure leaves any earlier file as it was."""
    source = os.fspath(path)
    with naming(source):
        writer = _WRITERS.get(Path(source).suffix.lower())
        if writer is None:
            raise ModelError("qjax writes TOML and JSON. End the name with .toml or .json.")
        data = writer(model_file.document).encode()
        try:
            disk.save(source, data)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise ModelError(
                f"The file cannot be written: {reason}. Name a file in a folder that exists and "
                "that you may write to."
            ) from None
