"""From users' models to the curves of a sweep. Each model is built and tried once here, before any long work."""

import inspect
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
from sionna.phy import config

from ...files.text import innermost
from ...link.base import BaseLink
from ...link.kinds.sizes import ebno_offset_db
from ...scenario.curves import Budget, Curve, Scenario, is_label
from ...scenario.errors import ScenarioError
from ...scenario.reader import check_points, check_rate, link_table
from ...scenario.registry import Registry, identity
from ...scenario.resolve import Resolver, Settings
from ...scenario.source import as_toml
from ...sensing.scores import check_sensing
from ..shipping.seeding import seeded
from .calling import probe
from .settings import link_settings
from .system import ModelSystem

_UNITS = 1024  # the frame size that is assumed for a user's model, to choose the default batch size
_VALUES_A_BIT = 200  # a generous guess at what such a model holds in memory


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
    if link._payload.has_bit_interleaver:
        own["bit_interleaver"] = True
    if "sensing" in sweep["metrics"]:
        check_sensing(link)
    if "rate" in sweep["metrics"]:
        check_rate(link.code is not None, link.num_outer_iter, getattr(link, "num_refinements", 0))
        own["bits_a_unit"] = link._payload.num_bits * link._powers.size / link.grid.num_units
    return own, table | {"values_a_frame": values}


def _costs(link: BaseLink) -> tuple[float, float]:
    """As `System.costs`."""
    bits = link.num_info_bits // (link.antennas.num_tx if link.antennas else 1)
    frame = link.grid, getattr(link, "scheme", None), link.synchronization, link.num_taps, bits
    return link.grid.band_factor(link.rolloff), ebno_offset_db(link.snr, *frame)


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
    sizes = {"num_info_bits": bits, "num_index_bits": 0, "num_codewords": bits // shape[-1] * (len(shape) > 2)}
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
        return ModelSystem(settings, plugins=plugins)
    tables, docstrings = link_settings(model)
    return ModelSystem(settings | tables, plugins=plugins, docstrings=docstrings, link_costs=_costs(model))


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
    return Scenario("sweep", resolver.top["title"], None, curves)
