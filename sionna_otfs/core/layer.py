"""The base classes that make Keras 3 carry complex tensors."""

import inspect
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from .stack import check_sionna_files, check_tensorflow
from .values import Value, choice, pack, unpack

check_tensorflow(tf.__version__)
check_sionna_files()
if keras.backend.backend() != "tensorflow":
    raise ImportError(f"Keras runs on {keras.backend.backend()}. Set KERAS_BACKEND=tensorflow for sionna_otfs.")

from sionna.phy import config as sionna_config  # noqa: E402

register = keras.saving.register_keras_serializable("sionna_otfs")
Axes = Sequence[tuple[str, int | None]]  # each one's name, and its size if that is fixed
_BUILD_RECORD = "sionna_otfs_builds"  # its name in a weights file
_KERAS_ATTRIBUTES = frozenset(vars(keras.layers.Layer(name="layer")))
_DEFAULT_BUILDS = keras.layers.Layer.build, keras.Model.build
_FIRST_WITH_TF32 = (8, 0)  # the compute capability of Ampere


class Layer(keras.layers.Layer):
    """A Keras layer with Sionna's `precision`, which keeps the imaginary part of complex inputs.

    A subclass keeps each constructor argument in an attribute of the same name, from which `get_config`
    reads it. Create Sionna blocks in the constructor. Create weights and Keras sublayers there or in
    `build`. Weights can be loaded before the first call.

    Parameters
    ----------
    precision : ``"single"``, ``"double"``, or None for ``sionna.phy.config.precision``.
    kwargs : Keras's `name` and `trainable`.

    Examples
    --------
    >>> class Conjugate(so.Layer):
    ...     def call(self, x):
    ...         return tf.math.conj(x)
    >>> Conjugate()(np.array([1 + 2j])).numpy().tolist()
    [(1-2j)]
    """

    _complex_input = True
    _extra_config: tuple[str, ...] = ()

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        precision = choice("precision", precision or sionna_config.precision, ("single", "double"))
        if "dtype" in kwargs:
            raise ValueError(f"Pass precision='single' or 'double' in place of dtype={kwargs['dtype']!r}.")
        switch_off_tf32()
        double = precision == "double"
        super().__init__(autocast=False, dtype="float64" if double else "float32", **kwargs)
        self.precision = precision
        self.rdtype = tf.float64 if double else tf.float32
        self.cdtype = tf.complex128 if double else tf.complex64
        # Keras would round NumPy arrays and Python numbers to its own dtype, and refuse `link(64, 10.0)`.
        self._convert_input_args = False
        self._allow_non_tensor_positional_args = True
        self.built = not has_own_build(self)
        _ = sionna_config.tf_rng  # its variable cannot be created while tracing

    @tf.autograph.experimental.do_not_convert  # as Keras's own is not
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        switch_off_tf32()  # again, in case it was switched on since
        if not self.built:  # Keras gives `build` the shapes of tensors only
            args, kwargs = keras.tree.map_structure(
                lambda x: tf.convert_to_tensor(x) if isinstance(x, np.ndarray) else x, (args, kwargs)
            )
        return super().__call__(*args, **kwargs)

    @property
    def compute_dtype(self) -> str:
        """The dtype of the first input, from which `keras.Sequential` makes its own `Input`."""
        return (self.cdtype if self._complex_input else self.rdtype).name

    @property
    def variable_dtype(self) -> str:
        """Keras takes any difference from `compute_dtype` for mixed precision."""
        return self.compute_dtype

    def add_weight(self, *args: Any, dtype: Any = None, **kwargs: Any) -> keras.Variable:
        """As in Keras. Weights are real by default, because Adam's second moment is wrong for complex ones."""
        return super().add_weight(*args, dtype=dtype or self.rdtype.name, **kwargs)

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> Any:
        """Trace `call` for shapes and dtypes. Refuse a real input, to which Keras would cast complex data."""
        first = args[0] if args else None
        if self._complex_input and isinstance(first, keras.KerasTensor) and "complex" not in first.dtype:
            raise ValueError(
                f"{type(self).__name__} takes complex values, but its input is {first.dtype}, which would "
                f"drop the imaginary part. Use keras.Input(..., dtype={self.cdtype.name!r})."
            )
        return super().compute_output_spec(*args, **kwargs)

    def save_own_variables(self, store: Any) -> None:
        """As in Keras, with a record of how the layer and its sublayers were built."""
        super().save_own_variables(store)
        if record := build_record(self):
            store[_BUILD_RECORD] = np.frombuffer(json.dumps(record).encode(), np.uint8)

    def load_own_variables(self, store: Any) -> None:
        """As in Keras, after building whatever has weights in the file."""
        names = set(store.keys())
        if _BUILD_RECORD in names:
            build_as_recorded(self, json.loads(np.asarray(store[_BUILD_RECORD]).tobytes()))
        elif not all(layer.built for _, layer in lazy_layers(self)):
            self._build_without_record()
        super().load_own_variables({name: store[name] for name in names - {_BUILD_RECORD}})

    def _build_without_record(self) -> None:
        warnings.warn(
            f"{type(self).__name__} has sublayers that are not built, and the file does not say how to build them, "
            "so their weights are not loaded. Call the model once, then call load_weights() with the same file.",
            stacklevel=2,
        )

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, as primitives."""
        config = {"name": self.name, "trainable": self.trainable, "precision": self.precision}
        for cls in type(self).__mro__:
            if issubclass(cls, Layer) and "__init__" in vars(cls):
                arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]
                names = [a.name for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
                config |= {name: self._serialize(name) for name in (*names, *self._extra_config)}
                break
        return config

    def _serialize(self, name: str) -> Any:
        item = getattr(self, name)
        if isinstance(item, Value):
            return pack(item)
        if isinstance(item, np.ndarray):
            return {"real": item.real.tolist(), "imag": item.imag.tolist()} if item.dtype.kind == "c" else item.tolist()
        if all(isinstance(x, keras.layers.Layer) for x in (item if isinstance(item, list) else [item])):
            return keras.saving.serialize_keras_object(item)
        if all(x is None or isinstance(x, bool | int | float | str) for x in keras.tree.flatten(item)):
            return keras.saving.serialize_keras_object(item)
        raise TypeError(
            f"{type(self).__name__} cannot be saved, because its {name} is a {type(item).__name__}, which has "
            "no Keras configuration. Use StandardChannel, FixedPaths or LDPCCode, or call save_weights()."
        )

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """The inverse of `get_config`."""
        return cls(**{name: _deserialize(item) for name, item in config.items()})

    def _tensor(self, name: str, value: Any, dtype: tf.DType, axes: Axes) -> tf.Tensor:
        """`value` as `dtype`, after checking that its shape is ``[batch, *axes]``."""
        tensor = cast(name, value, dtype)
        expected = tf.TensorShape([None, *(size for _, size in axes)])
        if not tensor.shape.is_compatible_with(expected):
            wanted = ", ".join(f"{size} {label}" if size else label for label, size in axes)
            sizes = tensor.shape.as_list()
            swapped = len(sizes) > 2 and expected.is_compatible_with([*sizes[:-2], *sizes[:-3:-1]])
            raise ValueError(
                f"{type(self).__name__} needs {name} of shape [batch, {wanted}], not {sizes}."
                + (" Its last two axes are swapped: transpose them." if swapped else "")
            )
        return tf.ensure_shape(tensor, expected)

    def _frame(self, name: str, value: Any, shape: tuple[int, int], antennas: Axes = ()) -> tf.Tensor:
        return self._tensor(name, value, self.cdtype, [*antennas, ("Doppler bins", shape[0]), ("delay bins", shape[1])])

    def _taps(self, h: Any, num_samples: int | None, like: tf.Tensor, antennas: Axes = ()) -> tf.Tensor:
        """Taps for each frame of `like`, given for each or once for all."""
        h = self._tensor("h", h, self.cdtype, [*antennas, ("time samples", num_samples), ("taps", None)])
        if h.shape[0] not in (None, 1) and like.shape[0] not in (None, h.shape[0]):
            raise ValueError(
                f"h holds {h.shape[0]} channels for {like.shape[0]} frames. Give one per frame, or one for all."
            )
        if None in (h.shape[-1], *h.shape[1:-2]):
            raise ValueError("The numbers of taps and antennas must be known when tracing. Set them in h's shape.")
        shape = tf.concat([tf.shape(like)[:1], tf.shape(h)[1:]], 0)
        return tf.ensure_shape(tf.broadcast_to(h, shape), [like.shape[0], *h.shape[1:]])

    def _each_antenna(
        self, call: Callable[[tf.Tensor], tf.Tensor], name: str, x: Any, dtype: tf.DType, axes: Axes
    ) -> Any:
        """`call` on the checked ``[batch, *axes]``, or on each antenna of ``[batch, antenna, *axes]``."""
        antennas: Axes = [("antennas", None)] * has_antennas(x, 1 + len(axes))
        x = self._tensor(name, x, dtype, [*antennas, *axes])
        return unfold(call(fold(x, len(antennas))), x.shape[1 : 1 + len(antennas)])

    def _noise(self, no: Any, like: tf.Tensor) -> tf.Tensor:
        """A noise variance, given as a scalar or for each frame of `like`, as ``[batch]``."""
        if no is None:
            raise ValueError(f"{type(self).__name__} needs the noise variance: pass no=...")
        no = cast("no", no, self.rdtype)
        batch, sizes = like.shape[0], no.shape.as_list()
        if any(size != 1 for size in sizes[1:]) or (sizes and batch and sizes[0] not in (None, 1, batch)):
            raise ValueError(f"no must be a scalar or hold one value per frame, [{batch}], not shape {sizes}.")
        if tf.executing_eagerly() and not np.all((no.numpy() >= 0) & np.isfinite(no.numpy())):
            raise ValueError(f"no is {no.numpy()}. It must be a linear variance (not in dB), finite and not negative.")
        return tf.broadcast_to(tf.reshape(no, [-1]), tf.shape(like)[:1])


def cast(name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
    """`value` as a tensor of `dtype`, with no detour through single precision."""
    if not tf.is_tensor(value) and not isinstance(value, keras.Variable):
        value = np.asarray(value)
    tensor = tf.convert_to_tensor(value)
    if tensor.dtype.is_complex and not dtype.is_complex:
        raise ValueError(f"{name} must be real, not {tensor.dtype.name}.")
    return tf.cast(tensor, dtype)


def has_antennas(value: Any, rank: int) -> bool:
    """Whether `value` has one axis more than its `rank` for a single antenna."""
    return len(value.shape if hasattr(value, "shape") else np.shape(value)) == rank + 1


def with_antennas(x: tf.Tensor, rank: int) -> tf.Tensor:
    """`x` at the `rank` that it has with antennas. Each axis that it lacks gets a size of 1."""
    return x[(slice(None), *[None] * (rank - x.shape.rank))]


def without_antennas(x: tf.Tensor, count: int) -> tf.Tensor:
    """`x` without the `count` axes that `with_antennas` gave it."""
    return x[(slice(None), *[0] * count)]


def fold(x: tf.Tensor, count: int = 1) -> tf.Tensor:
    """Make `count` antenna axes part of the batch."""
    rest = [tf.shape(x)[axis] if x.shape[axis] is None else x.shape[axis] for axis in range(1 + count, len(x.shape))]
    return tf.reshape(x, [-1, *rest]) if count else x


def unfold(x: tf.Tensor, antennas: Sequence[int]) -> tf.Tensor:
    """The inverse of `fold`."""
    return tf.reshape(x, [-1, *antennas, *x.shape[1:]]) if len(antennas) else x


def _deserialize(item: Any) -> Any:
    if isinstance(item, list) and all(isinstance(x, dict) for x in item):
        return list(map(_deserialize, item))
    if isinstance(item, dict) and "class_name" in item:
        return keras.saving.deserialize_keras_object(item)
    if isinstance(item, dict) and set(item) == {"real", "imag"}:
        return np.array(item["real"]) + 1j * np.array(item["imag"])
    return unpack(item) if isinstance(item, dict) else item


def has_own_build(layer: keras.layers.Layer) -> bool:
    """Whether the layer's class has a `build` that does something."""
    return type(layer).build not in _DEFAULT_BUILDS


def lazy_layers(item: Any, path: str = "", seen: set[int] | None = None) -> Iterator[tuple[str, keras.layers.Layer]]:
    """The layers in `item` that have their own `build`, each with the attributes that lead to it.

    A layer is searched after it is yielded, so the sublayers that building it makes are found too.
    """
    seen = set() if seen is None else seen
    children: Any = ()
    if isinstance(item, keras.layers.Layer) and id(item) not in seen:
        seen.add(id(item))
        if has_own_build(item):
            yield path, item
        children = sorted((name, child) for name, child in vars(item).items() if name not in _KERAS_ATTRIBUTES)
    elif isinstance(item, dict):
        children = item.items()
    elif isinstance(item, list | tuple):
        children = enumerate(item)
    for name, child in children:
        yield from lazy_layers(child, f"{path}/{name}", seen)


def build_record(layer: keras.layers.Layer) -> dict[str, Any]:
    """How each of the lazy layers in `layer` was built, or None for one that was not.

    Keras loads no weights into a layer that is not built, and says nothing. So a weights file holds this too.
    """
    return {path: keras.saving.serialize_keras_object(lazy.get_build_config()) for path, lazy in lazy_layers(layer)}


def build_as_recorded(layer: keras.layers.Layer, record: dict[str, Any]) -> None:
    """The inverse of `build_record`."""
    for path, lazy in lazy_layers(layer):
        if not lazy.built and record.get(path):
            lazy.build_from_config(keras.saving.deserialize_keras_object(record[path]))


def _has_tf32() -> bool:
    details = map(tf.config.experimental.get_device_details, tf.config.list_physical_devices("GPU"))
    return any(one.get("compute_capability", _FIRST_WITH_TF32) >= _FIRST_WITH_TF32 for one in details)


def switch_off_tf32() -> None:
    """Switch TF32 off for the process, and say so on a machine where that changes anything.

    From the Ampere generation on, TensorFlow by default rounds the inputs of float32 products to 10 bits (TF32). That
    adds an error near -66 dB to each product, which a detector's solver amplifies into an error floor of several
    percent. The setting is read when a program is compiled, so it cannot be limited to our own products.
    """
    if not tf.config.experimental.tensor_float_32_execution_enabled():
        return
    tf.config.experimental.enable_tensor_float_32_execution(False)
    if _has_tf32():
        warnings.warn(
            "sionna_otfs has switched TF32 off for this process, because its rounding would give the detectors a false "
            "error floor. Your own models now multiply in full float32 too, which can be slower. To avoid this "
            "message, first call tf.config.experimental.enable_tensor_float_32_execution(False).",
            stacklevel=3,
        )
