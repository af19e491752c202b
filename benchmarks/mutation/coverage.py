"""Note which statements of the solvers run, so that a mutant is tried where it can matter.

Each statement notes its own line, since a tracer would be slow and would miss XLA's callbacks.
"""

import ast
import builtins
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from benchmarks.mutation.mutants import ROOT, SOURCES


def _mark(tree: ast.Module, path: str) -> None:
    for node in list(ast.walk(tree)):
        for field in ("body", "orelse", "finalbody"):
            body = getattr(node, field, None)
            if not isinstance(body, list) or isinstance(node, ast.Module | ast.ClassDef):
                continue
            documented = isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None
            marked = body[:documented]
            for statement in body[documented:]:
                note = ast.parse(f"_ran('{path}:{statement.lineno}')").body[0]
                marked += [note, statement]
            setattr(node, field, marked)


def watch() -> set[str]:
    """A set that gains "path:line" as each statement runs. Call this before importing qjax."""
    ran: set[str] = set()
    plain = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> Any:
        path = Path(loader.path).as_posix().removeprefix(f"{ROOT.as_posix()}/")
        if not path.startswith(SOURCES):
            return plain(loader, name)
        tree = ast.parse(loader.get_source(name))
        _mark(tree, path)
        return compile(tree, loader.path, "exec")

    builtins._ran, SourceFileLoader.get_code = ran.add, get_code
    return ran
