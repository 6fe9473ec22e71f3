"""Tells one plugin from another by its source, and by the options, weights and other values that it holds.

The result is the same in every process. Installed libraries count by name, since their versions are in the record.
"""

import copyreg
import dataclasses
import functools
import hashlib
import importlib.util
import io
import linecache
import logging
import os
import re
import site
import sys
import sysconfig
import threading
import types
import uuid
from typing import Any

import numpy as np

from ...core.values import Value
from ...scenario.system import System
from . import captured
from .source import file_text, named_values, source_of

_LIBRARIES = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# A text that names such a file stands for its content. Other files may be logs that the plugin writes.
_DATA_SUFFIXES = (".csv", ".h5", ".hdf5", ".keras", ".mat", ".npy", ".npz", ".pickle", ".pkl", ".xlsx", ".xml")
_WITHOUT_EFFECT = (logging.Logger, type(threading.Lock()), type(threading.RLock()), threading.local)
_RANDOM_UUID = re.compile(r"[0-9a-f]{8}-?[0-9a-f]{4}-?[14][0-9a-f]{3}-?[89ab][0-9a-f]{3}-?[0-9a-f]{12}")
_SCHEME = "source"  # the first of a fingerprint's three parts. Earlier ones, of bytecode, start with Python's version
# A run in this process may leave caches and counters in its plugin. It still counts as the same plugin.
_before_run: dict[str, str] = {}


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

    Without `with_code`, it leaves out the user's source and the globals that it reads.
    """

    def __init__(self, own_package: str, with_code: bool) -> None:
        self.unknown: list[str] = []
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
                digest = uuid.uuid4().bytes * self._with_code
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
            is_users = self._is_users(type(item).__module__)
            return [
                isinstance(item, dict),
                isinstance(item, tuple),
                *content,
                *([type(item), getattr(item, "__dict__", None)] * is_users),
            ]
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
            wrapped = getattr(function, "__wrapped__", None)
            return [function.__module__, function.__qualname__, cells if wrapped is None else wrapped]
        held = [function.__defaults__, function.__kwdefaults__, cells]
        if not self._with_code:
            return held
        self._texts.add(file_text(function))
        return [source_of(function), *held, named_values(function, cells, self._is_users)]

    def _class(self, cls: type) -> list[Any]:
        if not (self._with_code and self._is_users(cls.__module__)):
            return [cls.__module__.partition(".")[0], cls.__qualname__]
        self._texts.add("".join(linecache.getlines(getattr(sys.modules.get(cls.__module__), "__file__", None) or "")))
        # Names with two underscores and no code are Python's own notes, such as the docstring.
        members = {
            name: member
            for name, member in sorted(vars(cls).items())
            if (not name.startswith(("__", "_abc_")) or callable(member))
            and not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
        }
        return [cls.__name__, cls.__bases__, members]

    def _layer(self, layer: Any) -> list[Any]:
        if captured.is_our_layer(layer):
            return [captured.layer_arguments(layer)]
        inner = list(getattr(layer, "layers", []))
        if type(layer).__module__.startswith("keras."):
            return [_without_names(layer.get_config(), [one.name for one in inner]), inner]
        own = {name: value for name, value in vars(layer).items() if name not in _keras_attributes()}
        return [own, layer.variable_dtype]

    def _instance(self, item: Any) -> list[Any]:
        if name := captured.shared_name(item):
            return [name]
        if isinstance(item, _WITHOUT_EFFECT) or captured.is_traced(item):
            return []
        if isinstance(item, os.PathLike):
            return [os.fspath(item)]
        if isinstance(item, io.IOBase) and not isinstance(item, io.BytesIO | io.StringIO):
            return [_file_digest(getattr(item, "name", None)) if item.readable() else None]
        if isinstance(item, np.lib.npyio.NpzFile):
            return [dict(item)]
        if captured.is_a(item, "h5py", "File"):
            return [item.filename]
        if captured.is_dataset(item):
            return [type(item), *captured.dataset_parts(item)]
        if captured.is_layer(item):
            return [type(item), *self._layer(item), item.get_weights()]
        if isinstance(item, Value):
            fields = (
                (one, getattr(item, one.name))
                for one in dataclasses.fields(item)
                if one.metadata.get("fingerprint", True)
            )
            # Options that are switched off are left out, so that a new one changes nothing.
            return [type(item), {one.name: x for one, x in fields if x is not one.default or x not in (None, False)}]
        if hasattr(item, "__wrapped__") and not self._is_users(type(item).__module__):
            return [item.__wrapped__]  # such as a tf.function or a static method
        if hasattr(type(item), "__array__") and not self._is_users(type(item).__module__):
            array = np.asarray(item)
            content = array.tolist() if array.dtype.hasobject else array.tobytes()
            return [array.dtype.str, array.shape, content, list(getattr(item, "columns", ()))]
        reducer = copyreg.dispatch_table.get(type(item))
        recipe = reducer(item) if reducer else item.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [getattr(item, "__module__", None), recipe]
        return [*recipe[:3], *(part and list(part) for part in recipe[3:5])]


def _fingerprint(plugin: Any, options: dict[str, Any]) -> tuple[str, list[str]]:
    """The plugin's fingerprint, and the types of what keeps it from ever matching again.

    Its second part must match for a run to go on, and its third covers everything. They differ only for a plugin with
    a `version`, which takes the place of its code in the second.
    """
    package, version = (getattr(plugin, "__module__", None) or "").partition(".")[0], getattr(plugin, "version", None)
    files = [digest for value in options.values() if (digest := _file_digest(value))]
    everything = (walk := _Walk(package, with_code=True)).whole([plugin, files])
    if not isinstance(version, str | int | float | tuple):
        return f"{_SCHEME}:{everything}:{everything}", walk.unknown
    return f"{_SCHEME}:{_Walk(package, with_code=False).whole([plugin, files, repr(version)])}:{everything}", []


def is_another(stored: str | None, fingerprint: str) -> bool:
    """Whether a stored fingerprint shows that this is another plugin. One of an earlier release shows nothing."""
    return stored is not None and stored.startswith(_SCHEME) and stored.split(":")[1] != fingerprint.split(":")[1]


def why_uncertain(stored: str | None, fingerprint: str) -> str | None:
    """For a plugin that `is_another` lets pass: why it may still have changed, if it may."""
    if stored is None or not stored.startswith(_SCHEME):
        return "cannot be compared with the record, which is from an earlier release of sionna_otfs"
    return None if stored == fingerprint else "has other code or global values, but the same version"


class Fingerprints:
    """Those of one run's plugins, each taken once. Nothing is taken if the run keeps no record."""

    def __init__(self, needed: bool = True) -> None:
        self._needed = needed
        self._taken: dict[tuple[Any, ...], tuple[Any, dict[str, Any], str]] = {}
        self._warnings: dict[str, None] = {}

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
                self._warnings[
                    f"The {table} {kind!r} holds a {unknown[0]}, which a later run cannot check for changes, so this "
                    "run cannot be continued later. To allow that, create the object inside the plugin, or give the "
                    "plugin a `version` attribute."
                ] = None
        return self._taken[key][2]

    def warnings(self) -> list[str]:
        """A warning for each plugin whose fingerprint will never match again."""
        return list(self._warnings)

    def excuse_own_changes(self) -> None:
        """Call this after a run, so that this process knows the plugins as the run has left them."""
        for plugin, options, before in self._taken.values():
            _before_run.setdefault(_fingerprint(plugin, options)[0], before)
