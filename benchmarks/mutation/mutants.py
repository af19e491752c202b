"""Draw small changes to the solvers' source at random, and load a module with one of them made."""

import ast
import importlib.util
import random
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(importlib.util.find_spec("qjax").origin).parent.parent
# The source that may be changed.
SOURCES = (
    *("qjax/bcmp", "qjax/loss", "qjax/psa", "qjax/polling", "qjax/control"),
    *("qjax/_power_series", "qjax/_ctmc"),
    *(
        f"qjax/_core/{name}.py"
        for name in ("arrays", "native_loops", "fixed_point", "count_vectors")
    ),
)
KINDS = ("sign", "factor", "index", "comparison")
# The arguments of these calls say when and how to refuse a model, and compute no result.
_REFUSALS = ("refuse", "require_room", "nonnegative", "positive")
_SIGNS = {ast.Add: ast.Sub, ast.Sub: ast.Add}
_COMPARISONS = {ast.Lt: ast.LtE, ast.Gt: ast.GtE, ast.Eq: ast.NotEq}
_COMPARISONS |= {new: old for old, new in _COMPARISONS.items()}


class Mutant(NamedTuple):
    """The bytes `start:end` of a file become `new`. They are in the statement at `line`."""

    path: str
    line: int
    kind: str
    start: int
    end: int
    old: str
    new: str

    @property
    def place(self) -> str:
        return f"{self.path}:{self.line}"

    def __str__(self) -> str:
        return f"{self.place} {self.kind}: {self.old}  →  {self.new}"

    def plant(self) -> None:
        """Make this process import the changed module. The file stays as it is."""
        plain = SourceFileLoader.get_code

        def get_code(loader: SourceFileLoader, name: str) -> Any:
            if Path(loader.path) != ROOT / self.path:
                return plain(loader, name)
            source = Path(loader.path).read_bytes()
            changed = source[: self.start] + f"({self.new})".encode() + source[self.end :]
            return compile(changed, loader.path, "exec")

        SourceFileLoader.get_code = get_code


def _computing(node: ast.AST) -> Iterator[ast.AST]:
    """This node and those below it, but for messages, annotations and refusals."""
    if isinstance(node, ast.Raise | ast.Assert | ast.JoinedStr | ast.arg):
        return
    if isinstance(node, ast.If) and isinstance(node.body[-1], ast.Raise) and not node.orelse:
        return
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_REFUSALS):
        return
    yield node
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST) and field not in ("annotation", "returns"):
                yield from _computing(child)


def _changes(node: ast.AST) -> Iterator[tuple[str, ast.expr, str]]:
    """The changes that suit this node, as (kind, the expression to replace, its replacement)."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in _SIGNS:
            yield "sign", node, ast.unparse(ast.BinOp(left, _SIGNS[type(op)](), right))
        case ast.UnaryOp(ast.USub(), operand) if not isinstance(operand, ast.Constant):
            yield "sign", node, ast.unparse(operand)
        case ast.BinOp(_, ast.Mult() | ast.Div() | ast.MatMult(), _):
            yield "factor", node, f"0.9 * ({ast.unparse(node)})"
        case ast.Compare(left, [op], right) if type(op) in _COMPARISONS:
            changed = ast.Compare(left, [_COMPARISONS[type(op)]()], right)
            yield "comparison", node, ast.unparse(changed)
        case ast.Subscript(_, where):
            for part in where.elts if isinstance(where, ast.Tuple) else [where]:
                for index in [part.lower, part.upper] if isinstance(part, ast.Slice) else [part]:
                    whole = isinstance(index, ast.Constant) and type(index.value) is int
                    if whole or isinstance(index, ast.UnaryOp | ast.BinOp | ast.Name):
                        lower = ast.unparse(index) != "0"
                        yield "index", index, f"({ast.unparse(index)}) {'-' if lower else '+'} 1"


def _of_file(path: Path) -> Iterator[Mutant]:
    source = path.read_bytes()
    offsets = [0]
    for line in source.splitlines(keepends=True):
        offsets.append(offsets[-1] + len(line))
    tree = ast.parse(source)
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    # The walk goes from the outside in, so each node ends with its innermost statement.
    statements = [node for node in ast.walk(tree) if isinstance(node, ast.stmt)]
    line_of = {node: statement.lineno for statement in statements for node in ast.walk(statement)}
    for function in (node for scope in (tree, *classes) for node in scope.body):
        for node in _computing(function) if isinstance(function, ast.FunctionDef) else ():
            for kind, old, new in _changes(node):
                start = offsets[old.lineno - 1] + old.col_offset
                end = offsets[old.end_lineno - 1] + old.end_col_offset
                name, text = path.relative_to(ROOT).as_posix(), ast.unparse(old)
                yield Mutant(name, line_of[old], kind, start, end, text, new)


def draw(seed: int, count: int) -> list[Mutant]:
    """The kinds take turns, and every place that suits a kind is as likely as any other."""
    paths = sorted(
        path
        for source in SOURCES
        for path in ([ROOT / source] if source.endswith(".py") else (ROOT / source).rglob("*.py"))
    )
    every = [mutant for path in paths for mutant in _of_file(path)]
    random.Random(seed).shuffle(every)
    by_kind = [[mutant for mutant in every if mutant.kind == kind] for kind in KINDS]
    return [by_kind[k % len(KINDS)][k // len(KINDS)] for k in range(count)]
