"""Every small change to the functions that write and restore."""

import ast
import copy
import inspect
from collections import Counter
from functools import reduce
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

from gateway.engine.writing import (
    attribution,
    bump_watch,
    cascades,
    decision,
    easing,
    handshake,
    ledger,
    readings,
    restore,
    staging,
    writer,
)

MODULES = (decision, attribution, ledger, readings, writer, restore, handshake, cascades, staging, easing, bump_watch)
PAIRS = [(ast.Eq, ast.NotEq), (ast.In, ast.NotIn), (ast.Is, ast.IsNot), (ast.Lt, ast.GtE), (ast.Gt, ast.LtE)]
PAIRS += [(ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.BitOr, ast.BitAnd)]
PAIRS += [("min", "max"), ("any", "all"), ("old", "new"), ("auto", "manual"), ("theirs", "unclear")]
OPPOSITE = dict(PAIRS) | {b: a for a, b in PAIRS}


class Mutant(NamedTuple):
    name: str
    """File, function and source text, so that it outlives edits elsewhere."""
    function: FunctionType
    lines: set[tuple[str, int]]
    """Those of its statement. A test that reaches none of them cannot kill it."""
    code: CodeType


def mutants():
    for module in MODULES:
        path = Path(module.__file__)
        for name, tree in _functions(ast.parse(path.read_text(encoding="utf-8"))):
            function = reduce(inspect.getattr_static, name.split("."), module)
            for wrapped in ("fget", "__func__", "func"):
                function = getattr(function, wrapped, function)
            seen = Counter()
            for statement, node in _nodes(tree.body):
                for other in _changes(node):
                    text = f"{path.name} {name}: {_text(node)} -> {_text(other)}"
                    seen[text] += 1
                    lines = {(str(path), line) for line in range(statement.lineno, statement.end_lineno + 1)}
                    label = text if seen[text] == 1 else f"{text} ({seen[text]})"
                    yield Mutant(label, function, lines, _compiled(tree, node, other, path))


def _functions(tree, prefix=""):
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            yield from _functions(node, f"{node.name}.")
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield prefix + node.name, node


def _nodes(nodes, statement=None):
    """Each with its innermost statement. Annotations and messages are left as they are."""
    for node in nodes:
        within = node if isinstance(node, ast.stmt) else statement
        if not isinstance(node, ast.JoinedStr | ast.arguments):
            yield within, node
            annotation = getattr(node, "annotation", None)
            yield from _nodes((each for each in ast.iter_child_nodes(node) if each is not annotation), within)


def _changes(node):
    def but(**fields):
        return type(node)(**dict(ast.iter_fields(node)) | fields)

    match node:
        case ast.Expr(value=ast.Constant()):
            pass
        case ast.Expr() | ast.AugAssign() | ast.Raise() | ast.Delete() | ast.Break() | ast.Continue():
            yield ast.Pass()
        case ast.Assign(targets=[ast.Attribute() | ast.Subscript()]) | ast.Return(value=None):
            yield ast.Pass()
        case ast.If() | ast.IfExp():
            yield from (but(test=ast.Constant(value)) for value in (True, False))
        case ast.comprehension(ifs=[_, *_]):
            yield but(ifs=[])
        case ast.BoolOp(values=values):
            for k in range(len(values)):
                rest = values[:k] + values[k + 1 :]
                yield but(values=rest) if rest[1:] else rest[0]
        case ast.UnaryOp(op=ast.Not() | ast.USub()):
            yield node.operand
        case ast.Compare(ops=ops):
            yield from (but(ops=[*ops[:k], OPPOSITE[type(op)](), *ops[k + 1 :]]) for k, op in enumerate(ops))
        case ast.BinOp(op=op) if type(op) in OPPOSITE:
            yield but(op=OPPOSITE[type(op)]())
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)):
            yield ast.Constant(value + 1)
        case ast.Call(func=ast.Name(id="reversed" | "abs"), args=[argument]):
            yield argument
        case ast.Call(func=ast.Name(id=name)) if name in OPPOSITE:
            yield but(func=ast.Name(OPPOSITE[name], ast.Load()))
        case ast.Attribute(attr=name) if name in OPPOSITE:
            yield but(attr=OPPOSITE[name])


def _text(node):
    text = ast.unparse(ast.fix_missing_locations(copy.deepcopy(node)))
    return text.splitlines()[0].strip()


def _compiled(tree, node, other, path):
    # With the memo, the copy holds `other` wherever the original holds `node`.
    changed = ast.fix_missing_locations(copy.deepcopy(tree, {id(node): copy.deepcopy(other)}))
    module = compile(ast.Module([changed], []), str(path), "exec")
    return next(each for each in module.co_consts if isinstance(each, CodeType) and each.co_name == tree.name)
