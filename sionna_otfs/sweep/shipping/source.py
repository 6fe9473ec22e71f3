"""The source of a user's function, and the values outside it that it names."""

import ast
import contextlib
import dis
import functools
import importlib
import linecache
import types
from collections.abc import Callable, Iterator
from typing import Any


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def file_text(function: types.FunctionType) -> str:
    """The text of the file or notebook cell that defines the function, or an empty one."""
    linecache.checkcache(function.__code__.co_filename)
    return "".join(linecache.getlines(function.__code__.co_filename, function.__globals__))


@functools.lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[list[types.CodeType], list[Any]]:
    """What the text compiles to, and its functions without their docstrings."""
    tree = ast.parse(text)
    codes = list(_nested(compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return codes, [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]


def source_of(function: types.FunctionType) -> list[Any]:
    """Its text without comments, docstrings and layout.

    A function that was typed at a prompt has no text, and one whose file was edited after the import has another.
    Those count by what they were compiled to, so that one function never passes for another.
    """
    code = function.__code__
    with contextlib.suppress(SyntaxError, ValueError):
        codes, nodes = _parsed(file_text(function))
        place = [one for one in codes if one.co_firstlineno == code.co_firstlineno and one.co_name == code.co_name]
        starts = ((node, min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))) for node in nodes)
        if texts := [ast.unparse(node) for node, line in starts if line == code.co_firstlineno]:
            return [place.index(code), *texts]  # a line may hold several lambdas
    return [
        (one.co_code, one.co_names, one.co_varnames, [x for x in one.co_consts if not isinstance(x, types.CodeType)])
        for one in _nested(code)
    ]


def named_values(function: types.FunctionType, held: list[Any], is_users: Callable[[str], bool]) -> list[Any]:
    """The globals that it reads, and what it takes from the user's modules: those that it imports or has `held`."""
    steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]

    def names(*operations: str) -> list[str]:
        return list(dict.fromkeys(step.argval for step in steps if step.opname in operations))

    scope, package = function.__globals__, function.__globals__.get("__package__")
    values = [scope[name] for name in names("LOAD_GLOBAL", "LOAD_NAME") if name in scope]
    modules = [one for one in (*values, *held) if isinstance(one, types.ModuleType)]
    for name in names("IMPORT_NAME"):
        for full in (name, name.partition(".")[0], package and f"{package}.{name}".rstrip(".")):
            if full and is_users(full):
                with contextlib.suppress(ImportError):
                    modules.append(importlib.import_module(full))
    for module in modules:  # which grows by the submodules that the code names
        if is_users(module.__name__):
            found = [vars(module)[x] for x in names("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM") if x in vars(module)]
            values += found
            modules += [one for one in found if isinstance(one, types.ModuleType) and one not in modules]
    return values
