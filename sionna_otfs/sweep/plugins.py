"""Users' own code: how a resumed run checks that it is unchanged, and how it is sent to workers.

A fingerprint tells one plugin from another by its source, and by the options, weights and other values that it holds.
It is the same in every process. Installed libraries count by name, since their versions are in the record, and our own
classes by their public names and arguments. The objects of Sionna and Keras are taken apart without importing either.
"""

import ast
import contextlib
import copyreg
import dataclasses
import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import io
import itertools
import linecache
import logging
import os
import pickle
import pkgutil
import re
import site
import sys
import sysconfig
import threading
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from ..core.grid import OTFS
from ..core.values import Value
from ..results.migrations import BEFORE_THE_CHANNELS, FIRST_MODULES, FIRST_NAMES, is_comparable
from ..scenario.errors import ScenarioError
from ..scenario.registry import Packed
from ..scenario.system import System

_LIBRARIES = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# A text that names such a file stands for its content. Other files may be logs that the plugin writes.
_DATA_SUFFIXES = (".csv", ".h5", ".hdf5", ".keras", ".mat", ".npy", ".npz", ".pickle", ".pkl", ".xlsx", ".xml")
_WITHOUT_EFFECT = (logging.Logger, type(threading.Lock()), type(threading.RLock()), threading.local)
_RANDOM_UUID = re.compile(r"[0-9a-f]{8}-?[0-9a-f]{4}-?[14][0-9a-f]{3}-?[89ab][0-9a-f]{3}-?[0-9a-f]{12}")
# A run in this process may leave caches and counters in its plugin. It still counts as the same plugin.
_before_run: dict[str, str] = {}
_MAX_CHANNELS, _MAX_BYTES = 10_001, 2**29  # just past what `SionnaChannel` reads of a dataset by default


def _is_a(item: Any, module: str, name: str) -> bool:
    """Nothing can be an instance of a class whose module has not been imported."""
    return isinstance(item, vars(sys.modules[module]).get(name, ())) if module in sys.modules else False


def _is_ours(item: Any) -> bool:
    """Of a class or a function."""
    return (item.__module__ or "").startswith("sionna_otfs.")


def _layer_arguments(layer: Any, cls: type[Any]) -> dict[str, Any]:
    """What builds it as our class `cls`. Defaults are left out, so that a new argument changes nothing."""
    inherited = (*cls._extra_config, "constellation") if hasattr(layer, "constellation") else cls._extra_config
    parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
    if hasattr(cls, "simulate"):  # a link, whose base class names the arguments of the channel
        shared = inspect.signature(cls.__mro__[1].__init__).parameters  # type: ignore[misc]
        place = 1 + max(at for at, one in enumerate(parameters) if one.name in BEFORE_THE_CHANNELS)
        parameters[place:place], inherited = map(shared.__getitem__, inherited), ()
    found = {name: getattr(layer, name) for name in (*inherited, "precision")}
    for one in parameters:
        if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL):
            value = getattr(layer, one.name)
            if not (type(value) is type(one.default) and value == one.default):
                found[one.name] = value
    if cls.__name__ == "OFDMLink":  # it sets the waveform of its grid itself
        found["grid"] = dataclasses.replace(layer.grid, waveform=OTFS())
    return found


def _layer(cls: type, arguments: dict[str, Any], weights: list[np.ndarray]) -> Any:
    layer = cls(**arguments)
    layer.set_weights(weights)
    return layer


def _dataset(batch_size: int, cls: type, generator: Any, sizes: list[int], others: dict[str, Any]) -> Any:
    from sionna.phy.channel import CIRDataset

    dataset: Any = object.__new__(cls)
    vars(dataset).update(others)
    CIRDataset.__init__(dataset, generator, batch_size, *sizes, precision=dataset.precision)
    return dataset


def recipe(item: Any, sendable: Callable[[Any], Any] = lambda generator: generator) -> tuple[Any, tuple] | None:
    """For an object that pickle would get wrong: a function that makes it again, and the parts that it takes.

    Those are our layers, a `CIRDataset`, and Sionna's configuration and generators, of which every process has its own.
    """
    if config := getattr(sys.modules.get("sionna.phy"), "config", None):
        shared = {f".{name.lstrip('_')}": value for name, value in vars(config).items() if name.endswith("_rng")}
        for name, value in (shared | {"": config}).items():
            if item is value is not None:
                return pkgutil.resolve_name, (f"sionna.phy:config{name}",)
    if _is_a(item, "sionna.phy.channel", "CIRDataset"):
        pipeline = ("_cir_generator", "_batch_size", "_dataset", "_batched_dataset", "_iter")
        others = {name: value for name, value in vars(item).items() if name not in pipeline}
        parts = type(item), sendable(item._cir_generator), item._dataset.element_spec[0].shape.as_list(), others
        return functools.partial(_dataset, item.batch_size), parts
    if _is_a(item, "keras.layers", "Layer") and _is_ours(type(item)):
        return _layer, (type(item), _layer_arguments(item, type(item)), item.get_weights())
    return None


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _file_text(function: types.FunctionType) -> str:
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


def _source_of(function: types.FunctionType) -> list[Any]:
    """Its text without comments, docstrings and layout.

    A function that was typed at a prompt has no text, and one whose file was edited after the import has another.
    Those count by what they were compiled to, so that one function never passes for another.
    """
    code = function.__code__
    with contextlib.suppress(SyntaxError, ValueError):
        codes, nodes = _parsed(_file_text(function))
        place = [one for one in codes if one.co_firstlineno == code.co_firstlineno and one.co_name == code.co_name]
        starts = ((node, min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))) for node in nodes)
        if texts := [ast.unparse(node) for node, line in starts if line == code.co_firstlineno]:
            return [place.index(code), *texts]  # a line may hold several lambdas
    return [
        (one.co_code, one.co_names, one.co_varnames, [x for x in one.co_consts if not isinstance(x, types.CodeType)])
        for one in _nested(code)
    ]


def _named_values(function: types.FunctionType, held: list[Any], is_users: Callable[[str], bool]) -> list[Any]:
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


def _file_digest(name: Any) -> bytes | None:
    if not (isinstance(name, str) and name.lower().endswith(_DATA_SUFFIXES) and os.path.isfile(name)):
        return None
    with open(name, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


@functools.cache
def _keras_attributes() -> set[str]:
    """What Keras keeps in a layer for itself, at any time of its life."""
    import keras

    layer = keras.layers.Identity()
    layer(np.zeros(1))
    return {*vars(layer), *vars(keras.Model())}


def _names_in(classes: Iterable[type]) -> set[str]:
    """Those that the classes define, and those that their methods use."""
    members = [(name, inspect.unwrap(member)) for cls in classes for name, member in vars(cls).items()]
    codes = (code for _, member in members if inspect.isfunction(member) for code in _nested(member.__code__))
    return {name for name, _ in members}.union(*(code.co_names for code in codes))


def _without_names(config: Any, names: list[str]) -> Any:
    """A Keras configuration without what depends on how many layers the process has made before."""
    if isinstance(config, dict):
        return {
            key: _without_names(item, names) for key, item in config.items() if key not in ("name", "shared_object_id")
        }
    if isinstance(config, list | tuple):
        return [_without_names(item, names) for item in config]
    return names.index(config) if isinstance(config, str) and config in names else config


class _Walk:
    """Digests objects. `unknown` collects the types of those that cannot be looked into.

    Without `with_code`, it leaves out the user's source and the globals that it reads. `is_derived` says whether it has
    met a method of ours, or a class of the user's that inherits private state from ours.
    """

    def __init__(self, own_package: str, with_code: bool) -> None:
        self.unknown: list[str] = []
        self.is_derived = False
        self._own_package, self._with_code = own_package, with_code
        self._uuids: list[str] = []
        self._texts: set[str] = set()
        self._seen: dict[int, tuple[Any, bytes]] = {}  # the object is held so that its id is not used again

    def whole(self, item: Any) -> str:
        """A UUID counts only if the user's files spell it out. Any other was drawn to tell one run from the next."""
        digest, texts = self.digest(item), "".join(self._texts).lower().replace("-", "")
        return self.digest([digest, *(text.encode() for text in self._uuids if text in texts)]).hex()

    def digest(self, item: Any) -> bytes:
        if isinstance(item, uuid.UUID | str) and _RANDOM_UUID.fullmatch(str(item)):
            self._uuids.append(str(item).replace("-", ""))
            return b"a UUID"
        if item is None or type(item) in (bool, int, float, complex, str, bytes):
            text = item if isinstance(item, bytes) else ascii(item).encode()
            return _file_digest(item) or hashlib.sha256(type(item).__name__.encode() + text).digest()
        if id(item) not in self._seen:
            self._seen[id(item)] = item, f"a cycle to {type(item).__name__}".encode()
            try:
                digest = hashlib.sha256(b"".join(map(self.digest, self._parts(item)))).digest()
            except Exception:
                self.unknown.append(type(item).__name__)
                digest = uuid.uuid4().bytes if self._with_code else b""
            self._seen[id(item)] = item, digest
        return self._seen[id(item)][1]

    def _is_users(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package in ("sionna_otfs", "sionna", "keras", "tensorflow"):
            return False
        if package in ("", "__main__", self._own_package):
            return package not in sys.stdlib_module_names or package == "__main__"
        if package in sys.modules:
            loaded = vars(sys.modules[package])
            place = loaded.get("__file__") or next(iter(loaded.get("__path__", [])), None)
            return not str(place).startswith(_LIBRARIES) if place else package not in sys.stdlib_module_names
        spec = importlib.util.find_spec(package) if package.isidentifier() else None
        return spec is None or (
            spec.origin not in ("built-in", "frozen") and not str(spec.origin).startswith(_LIBRARIES)
        )

    def _parts(self, item: Any) -> list[Any]:
        """What `item` is made of."""
        if isinstance(item, list | tuple | dict) and not hasattr(item, "_fields"):
            content = [part for pair in item.items() for part in pair] if isinstance(item, dict) else list(item)
            own = [type(item), getattr(item, "__dict__", None)] if self._is_users(type(item).__module__) else []
            return [isinstance(item, dict), isinstance(item, tuple), *content, *own]
        if isinstance(item, types.MappingProxyType):
            return [dict(item)]
        if isinstance(item, set | frozenset):
            return ["set", *sorted(map(self.digest, item))]
        if isinstance(item, types.ModuleType):
            return ["module", item.__name__]
        if isinstance(item, types.FunctionType):
            return self._function(item)
        if isinstance(item, type):
            return self._class(item)
        if isinstance(item, types.MethodType):
            return [item.__func__, item.__self__]
        if isinstance(item, property):
            return [item.fget, item.fset]
        if isinstance(item, functools.cached_property):
            return [item.func]
        return self._instance(item)

    def _function(self, function: types.FunctionType) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        if not self._is_users(function.__globals__.get("__name__")):
            names = [function.__module__, function.__qualname__]
            if _is_ours(function):
                names = [f"sionna_otfs.{FIRST_MODULES.get(function.__qualname__, '')}", function.__name__]
                self.is_derived |= function.__qualname__ not in FIRST_MODULES
            return [*names, getattr(function, "__wrapped__", cells)]
        held = [function.__defaults__, function.__kwdefaults__, cells]
        if not self._with_code:
            return held
        self._texts.add(_file_text(function))
        return [_source_of(function), *held, _named_values(function, cells, self._is_users)]

    def _class(self, cls: type) -> list[Any]:
        if not (self._with_code and self._is_users(cls.__module__)):
            name = FIRST_NAMES.get(cls.__qualname__, cls.__qualname__) if _is_ours(cls) else cls.__qualname__
            return [cls.__module__.partition(".")[0], name]
        self._texts.add("".join(linecache.getlines(getattr(sys.modules.get(cls.__module__), "__file__", None) or "")))
        # Names with two underscores and no code are Python's own notes, such as the docstring.
        members = {
            name: member
            for name, member in sorted(vars(cls).items())
            if (not name.startswith(("__", "_abc_")) or callable(member))
            and not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
        }
        return [cls.__name__, cls.__bases__, members]

    def _foreign_layer(self, layer: Any) -> list[Any]:
        """Of one that derives from ours, the arguments of our class stand for what that keeps in private."""
        inner, bases = list(getattr(layer, "layers", [])), type(layer).__mro__
        if type(layer).__module__.startswith("keras."):
            return [_without_names(layer.get_config(), [one.name for one in inner]), inner]
        held = {name: value for name, value in vars(layer).items() if name not in _keras_attributes()}
        if not (ours := list(filter(_is_ours, bases))):
            return [held, layer.variable_dtype]
        private = {name for name in _names_in(ours) - _names_in(bases[: bases.index(ours[0])]) if name.startswith("_")}
        own, arguments = {x: held[x] for x in held if x not in private}, _layer_arguments(layer, ours[0])
        if len(own) == len(held) and arguments.keys() <= {"precision", "constellation"}:
            return [own, layer.variable_dtype]
        self.is_derived = True
        return [own, arguments]

    def _instance(self, item: Any) -> list[Any]:
        if found := recipe(item):
            return list(found[1])
        is_traced = "tensorflow" in sys.modules and sys.modules["tensorflow"].is_symbolic_tensor(item)
        if isinstance(item, _WITHOUT_EFFECT) or is_traced:
            return []
        if isinstance(item, os.PathLike):
            return [os.fspath(item)]
        if isinstance(item, io.IOBase) and not isinstance(item, io.BytesIO | io.StringIO):
            return [_file_digest(getattr(item, "name", None)) if item.readable() else None]
        if isinstance(item, np.lib.npyio.NpzFile):
            return [dict(item)]
        if _is_a(item, "h5py", "File"):
            return [item.filename]
        if _is_a(item, "keras.layers", "Layer"):
            return [type(item), *self._foreign_layer(item), item.get_weights()]
        if isinstance(item, Value):
            fields = [
                (x, getattr(item, x.name)) for x in dataclasses.fields(item) if x.metadata.get("fingerprint", True)
            ]
            # Options that are switched off are left out, so that a new one changes nothing.
            return [type(item), {one.name: x for one, x in fields if x is not one.default or x not in (None, False)}]
        if hasattr(item, "__wrapped__") and not self._is_users(type(item).__module__):
            return [item.__wrapped__]  # such as a tf.function or a static method
        if hasattr(type(item), "__array__") and not self._is_users(type(item).__module__):
            array = np.asarray(item)
            content = array.tolist() if array.dtype.hasobject else array.tobytes()
            return [array.dtype.str, array.shape, content, list(getattr(item, "columns", ()))]
        reducer = copyreg.dispatch_table.get(type(item))
        reduced = reducer(item) if reducer else item.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [getattr(item, "__module__", None), reduced]
        return [*reduced[:3], *(part and list(part) for part in reduced[3:5])]


def _fingerprint(plugin: Any, options: dict[str, Any]) -> tuple[str, list[str]]:
    """The plugin's fingerprint, and the types of what keeps it from ever matching again.

    Its first part says how it was taken. The second must match for a run to go on, and the third covers everything.
    They differ only for a plugin with a `version`, which takes the place of its code in the second.
    """
    package, version = (getattr(plugin, "__module__", None) or "").partition(".")[0], getattr(plugin, "version", None)
    files = [digest for value in options.values() if (digest := _file_digest(value))]
    everything = (walk := _Walk(package, with_code=True)).whole([plugin, files])
    deciding, unknown = everything, walk.unknown
    if isinstance(version, str | int | float | tuple):
        deciding, unknown = (walk := _Walk(package, with_code=False)).whole([plugin, files, repr(version)]), []
    return f"{'derived' if walk.is_derived else 'public'}:{deciding}:{everything}", unknown


def is_another(stored: str | None, fingerprint: str) -> bool:
    """Whether a stored fingerprint shows that this is another plugin."""
    return is_comparable(stored, fingerprint) and str(stored).split(":")[1] != fingerprint.split(":")[1]


def why_uncertain(stored: str | None, fingerprint: str) -> str | None:
    """For a plugin that `is_another` lets pass: why it may still have changed, if it may."""
    if not is_comparable(stored, fingerprint):
        return "cannot be compared with the record, which is from an earlier release of sionna_otfs"
    is_same = str(stored).split(":")[2] == fingerprint.split(":")[2]
    return None if is_same else "has other code or global values, but the same version"


class Fingerprints:
    """Those of one run's plugins, each taken once. Nothing is taken if the run keeps no record."""

    def __init__(self, needed: bool = True) -> None:
        self._needed = needed
        self._taken: dict[tuple[Any, ...], tuple[Any, dict[str, Any], str]] = {}
        self.warnings: list[str] = []  # one for each plugin whose fingerprint will never match again

    def of(self, system: System) -> dict[str, str]:
        """By table."""
        return {table: self._take(system, table) for table in system.plugins if self._needed}

    def _take(self, system: System, table: str) -> str:
        kind = system.kind(table)
        options = {key: value for key, value in system.options(table).items() if isinstance(value, str)}
        key = table, kind, *options.values()
        if key not in self._taken:
            plugin = system.target(table)
            fingerprint, unknown = _fingerprint(plugin, options)
            self._taken[key] = plugin, options, _before_run.get(fingerprint, fingerprint)
            if unknown:
                self.warnings.append(
                    f"The {table} {kind!r} holds a {unknown[0]}, which a later run cannot check for changes, so this "
                    "run cannot be continued later. To allow that, create the object inside the plugin, or give the "
                    "plugin a `version` attribute."
                )
        return self._taken[key][2]

    def excuse_own_changes(self) -> None:
        """Call this after a run, so that this process knows the plugins as the run has left them."""
        for plugin, options, before in self._taken.values():
            _before_run.setdefault(_fingerprint(plugin, options)[0], before)


class _Recording:
    """Stands in for a `CIRDataset`'s generator that cannot travel, such as one that reads an open file."""

    def __init__(self, generator: Any) -> None:
        channels = ((np.array(gain), np.array(delay)) for gain, delay in generator())
        self._channels = list(itertools.islice(channels, 1))
        size = max((gain.nbytes for gain, _ in self._channels), default=1)
        self._channels += itertools.islice(channels, min(_MAX_CHANNELS - 1, _MAX_BYTES // size + 1))
        self._is_whole = next(channels, None) is None

    def __call__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield from self._channels
        if not self._is_whole:
            raise ScenarioError(
                f"Only {len(self._channels)} channels of the CIRDataset reach a worker, since its generator cannot "
                "be sent. Make the dataset inside your function, or let the generator read from arrays."
            )


def _sendable(generator: Any) -> Any:
    from ..core.state import seeded  # imports TensorFlow

    try:
        _dumps(generator)
    except Exception:
        with seeded(0):
            return _Recording(generator)
    return generator


def _keras_layer(load: Any, arguments: tuple[Any, ...], classes: dict[str, type]) -> Any:
    import keras

    with keras.saving.custom_object_scope(classes):
        return load(*arguments)


def _layer_classes(item: Any, seen: set[int]) -> Iterator[type]:
    """The classes of a layer and of those inside it. Keras alone would not find those of the user's script."""
    if id(item) in seen:
        return
    seen.add(id(item))
    if _is_a(item, "keras.layers", "Layer"):
        yield type(item)
        item = vars(item)
    for inner in item.values() if isinstance(item, dict) else item if isinstance(item, list | tuple) else ():
        yield from _layer_classes(inner, seen)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if found := recipe(item, _sendable):
            return found
        if _is_a(item, "keras.layers", "Layer"):
            import keras

            classes = {keras.saving.get_registered_name(cls): cls for cls in _layer_classes(item, set())}
            return _keras_layer, (*item.__reduce__(), classes)
        return super().reducer_override(item)


def _dumps(item: Any) -> bytes:
    content = io.BytesIO()
    _Pickler(content).dump(item)
    return content.getvalue()


class Payload(Packed):
    """A plugin as it is now. It is opened only when a link is built, where a failure can be reported clearly."""

    def __init__(self, table: str, kind: str, plugin: Any) -> None:
        self._name = f"The {table} {kind!r}"
        try:
            self._content = _dumps(plugin)
        except Exception as error:
            raise self._refusal("sent to", error) from None

    def _refusal(self, verb: str, error: Exception) -> ScenarioError:
        return ScenarioError(
            f"{self._name} cannot be {verb} a worker: {' '.join(str(error).split())[:300].rstrip('.')}. "
            "Make or load what it holds inside its own function or constructor, or run with workers=0."
        )

    def open(self) -> Any:
        try:
            return pickle.loads(self._content)
        except Exception as error:
            raise self._refusal("rebuilt on", error) from None
