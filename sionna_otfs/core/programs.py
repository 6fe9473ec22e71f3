"""Compiles each distinct graph once in a process.

Two curves that differ in the speed have the same receiver, and two that differ in the detector have the same
transmitter and channel. Comparing the traced graphs finds that out without any rule about which setting affects what.
"""

import functools
import hashlib
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import tensorflow as tf

_KEPT = 8  # programs, which are those of the last two or three curves. Each holds its whole graph
_NAMES = {"_class", "_gradient_op_type", "_user_specified_name"}  # attributes of a node that only hold names
_programs: OrderedDict[bytes, "Program"] = OrderedDict()


def _graph_digest(graph: Any) -> bytes:
    """A hash of a `GraphDef` that ignores the names of its nodes and functions, in which TensorFlow counts up."""
    library = {function.signature.name: function for function in graph.library.function}

    def of_nodes(nodes: Any, arguments: list[str], results: list[str]) -> bytes:
        numbers = {name: number for number, name in enumerate([*arguments, *(node.name for node in nodes)])}

        def source(text: str) -> tuple[bool, int, str]:
            name, _, output = text.removeprefix("^").partition(":")
            return text.startswith("^"), numbers[name], output

        digest = hashlib.sha256(repr([len(arguments), *map(source, results)]).encode())
        for node in nodes:
            inputs = list(map(source, node.input))
            data, control = [x for x in inputs if not x[0]], sorted(x for x in inputs if x[0])
            digest.update(repr([of_function(node.op) if node.op in library else node.op, data, control]).encode())
            if node.op == "Const" and node.attr["dtype"].type == tf.string:
                continue  # XLA has no strings, so this is part of an assertion's message, which names nodes
            for name in sorted(node.attr.keys() - _NAMES):
                value = node.attr[name]
                called = [value.func] if value.HasField("func") else value.list.func
                content = b"".join(of_function(f.name) for f in called) or value.SerializeToString(deterministic=True)
                digest.update(name.encode() + hashlib.sha256(content).digest())
        return digest.digest()

    @functools.cache
    def of_function(name: str) -> bytes:
        function, signature = library[name], library[name].signature
        results = [function.ret[result.name] for result in signature.output_arg]
        results += sorted("^" + node for node in function.control_ret.values())
        return of_nodes(function.node_def, [argument.name for argument in signature.input_arg], results)

    return of_nodes(graph.node, [], [])


def _digest(traced: Any) -> bytes:
    """Equal only for two traced functions that compute the same from the same input."""
    graph = traced.graph
    digest = hashlib.sha256(_graph_digest(graph.as_graph_def()))
    numbers = {operation.name: number for number, operation in enumerate(graph.get_operations())}
    ends = [(numbers[x.op.name], x.value_index) for x in (*graph.inputs, *graph.outputs)]
    digest.update(repr([ends, _layout(traced.structured_input_signature), _layout(traced.structured_outputs)]).encode())
    for x in traced.captured_inputs:  # a variable can change, so it must be the very same one
        digest.update(repr(id(x)).encode() if x.dtype == tf.resource else tf.io.serialize_tensor(x).numpy())
    return digest.digest()


def _layout(structure: Any) -> Any:
    return tf.nest.map_structure(lambda x: x is None, structure)


class Program:
    """A function under XLA, for input of one shape. It is compiled when it is first called.

    Attributes
    ----------
    outputs : The structure of what it returns, with a `tf.TensorSpec` for each tensor.
    """

    seconds_compiling = 0.0  # by all programs of this process, in `warm_up`

    def __init__(self, traced: Any) -> None:
        self._traced, self._is_compiled = traced, False
        self.outputs = tf.nest.map_structure(
            lambda x: x if x is None else tf.TensorSpec(x.shape, x.dtype), traced.structured_outputs
        )

    def __call__(self, *inputs: Any) -> Any:
        self._is_compiled = True
        return self._traced(*inputs)

    def warm_up(self, *inputs: Any) -> None:
        """Compile it, if that has not happened yet."""
        if not self._is_compiled:
            start = time.perf_counter()
            self(*inputs)
            Program.seconds_compiling += time.perf_counter() - start


def program(function: Callable[..., Any], *inputs: Any, autograph: bool = False) -> Program:
    """`function` for `inputs` that are structures of `tf.TensorSpec`, or an earlier program with the same graph."""
    # The partial stops TensorFlow from counting all curves as one function that is traced too often.
    compiled = tf.function(functools.partial(function), jit_compile=True, autograph=autograph)
    traced = compiled.get_concrete_function(*inputs)
    key = _digest(traced)
    _programs.setdefault(key, Program(traced))
    _programs.move_to_end(key)
    while len(_programs) > _KEPT:
        _programs.popitem(last=False)
    return _programs[key]
