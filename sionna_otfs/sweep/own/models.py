"""From users' models to the curves of a sweep. Each model is built and tried once here, before any long work.

Any ``(batch_size, snr_db) -> (bits, bits_hat)`` model is called as fast as its source of randomness allows. Compiling
freezes what a model draws from NumPy or Python, and a sweep cannot seed TensorFlow's global generator inside a graph.
Either would repeat the same noise in every batch, so such a model runs eagerly.
"""

import contextlib
import inspect
import math
import os
import random
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config

from ...core.state import batch_streams, numpy_states, seeded
from ...files.text import innermost
from ...link.base import BaseLink
from ...scenario.curves import Budget, Curve, Scenario, is_label
from ...scenario.errors import ScenarioError
from ...scenario.reader import check_points, check_rate, link_table
from ...scenario.registry import Registry, identity
from ...scenario.resolve import Resolver, Settings
from ...scenario.source import as_toml
from ...sensing.targets import check_sensing
from .settings import link_settings, link_values
from .system import ModelSystem

Run = Callable[[float], tuple[np.ndarray, np.ndarray]]

_GLOBAL_RANDOM = ("Random", "TruncatedNormal", "ParameterizedTruncatedNormal", "Multinomial")
_UNITS = 1024  # the frame size that is assumed for a user's model, to choose the default batch size
_VALUES_A_BIT = 200  # a generous guess at what such a model holds in memory


@contextlib.contextmanager
def _all_eager() -> Iterator[None]:
    before = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(before)


def _call(model: Any, batch_size: int, snr_db: Any) -> Any:
    if isinstance(model, keras.layers.Layer):  # it takes only tensors
        return model(tf.constant(batch_size), tf.cast(snr_db, config.tf_rdtype))
    return model(batch_size, snr_db)


def _traced(model: Any, batch_size: int, jit_compile: bool) -> Any:
    signature = [tf.TensorSpec([], config.tf_rdtype)]
    return tf.function(lambda snr_db: _call(model, batch_size, snr_db), signature, jit_compile=jit_compile)


def runner(model: Any, batch_size: int, mode: str) -> Run:
    """From an SNR to a batch. `mode` is ``"xla"``, ``"graph"`` or ``"eager"``."""
    compiled = None if mode == "eager" else _traced(model, batch_size, mode == "xla")

    def run(snr_db: float) -> tuple[np.ndarray, np.ndarray]:
        with _all_eager() if compiled is None else contextlib.nullcontext():
            output = _call(model, batch_size, snr_db) if compiled is None else compiled(snr_db)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise ValueError(f"It must return (bits, bits_hat), not {str(output)[:80]}.")
        bits, bits_hat = map(np.asarray, output)
        if bits.shape != bits_hat.shape or bits.ndim < 2 or len(bits) != batch_size or not bits.size:
            raise ValueError(
                f"For a batch of {batch_size} it returned the shapes {list(bits.shape)} and {list(bits_hat.shape)}. "
                "Both must be [batch_size, ..., bits of a block]."
            )
        return bits, bits_hat

    return run


def _python_states() -> tuple[Any, ...]:
    return random.getstate(), config.py_rng.getstate(), numpy_states()


def _compiled_mode(model: Any, batch_size: int) -> tuple[str, str]:
    try:
        graph = _traced(model, batch_size, False).get_concrete_function().graph.as_graph_def()
    except Exception:
        return "eager", "TensorFlow cannot trace it"
    nodes = [*graph.node, *(node for function in graph.library.function for node in function.node_def)]
    if any(node.op.startswith(_GLOBAL_RANDOM) for node in nodes):
        return "eager", "it draws from tf.random"
    try:
        _traced(model, batch_size, True).experimental_get_compiler_ir(tf.zeros([], config.tf_rdtype))(stage="hlo")
    except Exception:
        return "graph", ""
    return "xla", ""


def probe(model: Any, batch_size: int, snr_db: float) -> tuple[tuple[int, ...], str, str]:
    """The shape of its bits, the fastest mode that is right for it, and why that is eager if it is."""
    run, outputs, uses_python = runner(model, batch_size, "eager"), [], False
    run(snr_db)  # building may draw weights
    for batch in (0, 0, 1):
        with batch_streams(0, snr_db, batch):
            before = _python_states()
            outputs.append(np.array(run(snr_db), float))
            uses_python |= _python_states() != before
    first, again, other = outputs
    if not np.isin(first[0], (0, 1)).all():
        raise ValueError("Its first output must be the bits that were sent, as 0 and 1.")
    if not np.array_equal(first, again, equal_nan=True):
        raise ValueError(
            "It draws from a generator of its own, which a sweep cannot seed, so workers and resumed runs could "
            "repeat each other's frames. Draw from sionna.phy.config.tf_rng or config.np_rng."
        )
    if _repeats(first, other):
        raise ValueError("It returns the same frames in every batch. Remove the seed that it sets when it is called.")
    mode = ("eager", "it draws from NumPy or Python") if uses_python else _compiled_mode(model, batch_size)
    return first.shape[1:], *mode


def _repeats(first: np.ndarray, other: np.ndarray) -> bool:
    """All-zero words that meet no error may well repeat, and so may a handful of bits."""
    return np.array_equal(first, other) and bool((first > 0).any()) and first[0].size >= 64


def _loaded(path: Path, custom_objects: Mapping[str, Any] | None) -> Any:
    if path.suffix != ".keras" or not path.is_file():
        raise ValueError(f"{path} is not a .keras file that exists. Save the link with link.save('name.keras').")
    try:
        return keras.saving.load_model(path, custom_objects=dict(custom_objects or {}), compile=False)
    except Exception as error:
        raise ValueError(
            f"{path} cannot be loaded: {innermost(error)[:300]}. If it holds classes of your own, import them first, "
            "or pass them as custom_objects."
        ) from None


def _is_factory(given: Any) -> bool:
    """Whether it is a class, or a function that has no place for a batch size and an SNR."""
    if isinstance(given, type):
        return True
    try:
        inspect.signature(given).bind()
    except (TypeError, ValueError):
        return False
    names = inspect.signature(given).parameters.values()
    return not any(one.kind is one.VAR_POSITIONAL or one.name == "batch_size" for one in names)


def _link_tables(link: BaseLink, top: Settings, sweep: Settings) -> tuple[Settings, Settings]:
    if sweep["importance_sampling"]:
        link.check_importance_sampling()
    pairs = math.prod(link.antennas.shape) if link.antennas else 1
    table = link_table(top | {"precision": link.precision}, sweep | {"snr": link.snr}, link.grid.num_units * pairs)
    values = pairs * link.grid.num_time_samples * (6 * link.num_taps + 130) + 60 * link.num_info_bits
    own: Settings = {"sizes": link.sizes()}
    if link.payload.has_bit_interleaver:
        own["bit_interleaver"] = True
    if "sensing" in sweep["metrics"]:
        check_sensing(link)
    if "rate" in sweep["metrics"]:
        check_rate(link.code is not None, link.num_outer_iter, getattr(link, "num_refinements", 0))
        own["bits_a_unit"] = link.layout.bits_a_unit
    return own, table | {"values_a_frame": values}


def _plain_tables(label: str, model: Any, top: Settings, sweep: Settings) -> tuple[Settings, Settings]:
    if sweep["importance_sampling"]:
        raise ValueError("Importance sampling needs a Link or an OFDMLink. Sweep this model without it.")
    for name in sorted({"rate", "throughput", "sensing"} & set(sweep["metrics"])):
        raise ValueError(f"The metric {name!r} needs a Link or an OFDMLink, whose grid is known. Leave it out.")
    table = link_table(top, sweep, _UNITS)
    shape, mode, reason = probe(model, table["batch_size"], min(sweep["snr_db"]))
    if reason:
        warnings.warn(
            f"The model {label!r} runs without compiling, which is slow, since {reason}. One that draws only from "
            "sionna.phy.config.tf_rng, in TensorFlow operations, is compiled.",
            stacklevel=2,
        )
    bits = math.prod(shape[1:])
    sizes = {"num_info_bits": bits, "num_index_bits": 0, "num_codewords": bits // shape[-1] if len(shape) > 2 else 0}
    traits = {"spectral_efficiency": None, "is_bound": False, "knows_channel": True}
    return {"sizes": sizes | traits, "mode": mode}, table | {"values_a_frame": _VALUES_A_BIT * bits}


def _system(label: str, given: Any, top: Settings, sweep: Settings) -> ModelSystem:
    if not callable(given):
        raise ValueError(f"It must be a model, a function that makes one, or a .keras file, not {given!r}.")
    is_factory = _is_factory(given)
    with seeded(top["seed"]):
        model = given() if is_factory else given
        if not callable(model):
            raise ValueError(f"Its factory returned a {type(model).__name__}, which cannot be called.")
        own, link = (
            _link_tables(model, top, sweep) if isinstance(model, BaseLink) else _plain_tables(label, model, top, sweep)
        )
    head = {"kind": label, "plugin": identity(given), "is_factory": is_factory}
    settings, plugins = {"model": head | own, "link": link}, {"model": given}
    if not isinstance(model, BaseLink):
        return ModelSystem(settings, plugins=plugins, link_costs=(None, 0.0 if link["snr"] == "ebno" else None))
    tables, docstrings = link_settings(model)
    costs, values = model.layout.costs(model.snr), link_values(model, tables)
    return ModelSystem(settings | tables, plugins=plugins, docstrings=docstrings, link_costs=costs, link_values=values)


def model_scenario(
    models: Mapping[str, Any], top: Settings, sweep: Settings, custom_objects: Mapping[str, Any] | None
) -> Scenario:
    """`top` and `sweep` hold keys of the top of a scenario and of its ``[sweep]``."""
    if not isinstance(models, Mapping) or not models:
        raise ScenarioError('models must be a dictionary from labels to models, such as {"EP": link}.')
    for key in sorted(sweep.keys() & {"over", "values"}):
        raise ScenarioError(f"{key} is for scenarios. Give run_sweep a model for each value.")
    resolver = Resolver(as_toml(top | {"precision": config.precision, "sweep": sweep}), "", Registry())
    sweep, curves = resolver.table("sweep", 0), []
    check_points(resolver, sweep)
    for label, given in models.items():
        if not is_label(label):
            raise ScenarioError(f"A label must be one line of text, not {label!r}.")
        try:
            model = _loaded(Path(given), custom_objects) if isinstance(given, str | os.PathLike) else given
            system = _system(label, model, resolver.top, sweep)
        except Exception as error:
            raise ScenarioError(f"The model {label!r}: {innermost(error)}") from error
        points = [snr + 0.0 for snr in sweep["snr_db"]]
        curves.append(Curve(label, {None: system}, points, Budget.of(sweep), metrics=sweep["metrics"]))
    return Scenario("sweep", resolver.top["title"], None, curves, chose_snr=True)
