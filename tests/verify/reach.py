"""List the functions of the solvers that a default run of `qjax verify` never enters.

    python tests/verify/reach.py [PAPER] [--branches]

Each function notes its own entry, since a tracer would miss those that XLA's threads call back.
`--branches` also lists the arms of `if` statements that were not taken and do not raise.
"""

import ast
import builtins
import importlib
import pkgutil
import sys
from importlib.machinery import SourceFileLoader

FAMILIES = ("qjax.bcmp", "qjax.loss", "qjax.psa", "qjax.polling", "qjax.control")
SOLVERS = (*FAMILIES, "qjax._ctmc", "qjax._power_series")
unreached = set()


class Marker(ast.NodeTransformer):
    def __init__(self, module, branches):
        self.path, self.branches = [module], branches

    def mark(self, body, name, at=0):
        unreached.add(name)
        body.insert(at, ast.copy_location(ast.parse(f"_reached({name!r})").body[0], body[0]))

    def visit_ClassDef(self, node):
        self.path.append(node.name)
        self.generic_visit(node)
        self.path.pop()
        return node

    def visit_FunctionDef(self, node):
        documented = ast.get_docstring(node) is not None
        body = node.body[documented:]
        abstract = all(isinstance(getattr(line, "value", None), ast.Constant) for line in body)
        abstract = abstract and not any(isinstance(line, ast.Return) for line in body)
        # A function that gives a message, or only raises, computes no result.
        if abstract or isinstance(body[0], ast.Raise) or ast.unparse(node.returns) == "str":
            return node
        self.visit_ClassDef(node)
        self.mark(node.body, ".".join([*self.path, node.name]), documented)
        return node

    def visit_If(self, node):
        self.generic_visit(node)
        for arm in (node.body, node.orelse) if self.branches and len(self.path) > 1 else ():
            if arm and not isinstance(arm[-1], ast.Raise):
                self.mark(arm, f"{'.'.join(self.path)}, line {arm[0].lineno}")
        return node


def main(words):
    branches, plain = "--branches" in words, SourceFileLoader.get_code
    papers = [word for word in words if word != "--branches"]

    def get_code(loader, name):
        if not name.startswith(SOLVERS):
            return plain(loader, name)
        tree = Marker(name, branches).visit(ast.parse(loader.get_source(name)))
        return compile(ast.fix_missing_locations(tree), loader.path, "exec")

    builtins._reached, SourceFileLoader.get_code = unreached.discard, get_code
    import jax

    from qjax import verify

    jax.config.update("jax_disable_most_optimizations", True)
    for package in map(importlib.import_module, SOLVERS):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    report = verify.run(*papers)
    print(*sorted(unreached), sep="\n")
    return 0 if report.ok else repr(report)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
