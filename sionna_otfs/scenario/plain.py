"""A `Kind` for each plugin that is a plain class or function. Its keyword arguments become the scenario's keys."""

import dataclasses
import functools
import inspect
from typing import Any

from pydantic import ConfigDict, create_model

from ..channel.kinds.base import ChannelKind, Span
from ..channel.kinds.in_samples import Random
from ..core.grid import Waveform
from ..core.keys import Size, key
from ..core.kind import Kind, System
from ..core.values import Value, instance
from ..detection.kinds import DetectorKind
from ..estimation.kinds import EstimatorKind
from ..link.codes import Coded
from ..mapping.kinds import SchemeKind
from ..mapping.scheme import Scheme
from ..waveform.kinds import WaveformKind
from ..waveform.pilots import PilotKind


def parameters(factory: Any) -> dict[str, inspect.Parameter] | None:
    """None if it takes any keyword, or does not say."""
    try:
        found = inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return None
    return None if any(one.kind is one.VAR_KEYWORD for one in found.values()) else dict(found)


class Plain(Kind):
    """Calls the class or function with the keys that the family lacks. As the last base, its configuration wins."""

    model_config = ConfigDict(extra="allow")

    def made(self, system: System, table: str, *arguments: Any, **offered: Any) -> Any:
        """What is `offered` goes only to a factory that names it."""
        factory, own = system.target(table), _PLAIN[table].model_fields
        named = inspect.signature(factory).parameters if offered else {}
        options = {name: value for name, value in self if name not in own}
        known = {name: value for name, value in offered.items() if name in named and options.get(name) is None}
        return factory(*arguments, **options | known)


class PlainWaveform(WaveformKind, Plain):
    """``cls(**options)``, with the channel's `max_doppler` if it takes that"""

    def waveform(self, system: System) -> Waveform:
        made = self.made(system, "waveform", max_doppler=system.span.max_doppler)
        return instance(f"The waveform {system.kind('waveform')!r}", made, Waveform)


class PlainScheme(SchemeKind, Plain):
    """``cls(grid, **options)``, with `pilot` and `interleaved` if they are set"""

    def build(self, system: System) -> Scheme:
        options = {name: value for name, value in self if name not in SchemeKind.model_fields}
        placement = {name: value for name, value in self.placement(system).items() if value}
        made = system.target("scheme")(system.grid, **options, **placement)
        return instance(f"The scheme {system.kind('scheme')!r}", made, Scheme)


class PlainPilot(PilotKind, Plain):
    """``cls(**options)``"""

    def build(self, system: System) -> Any:
        return self.made(system, "pilot")


class PlainChannel(ChannelKind, Plain):
    """``cls(grid, **options)``, with the scenario's `antennas` if it takes those"""

    max_delay_samples: Size = key(
        Random.defaults().max_delay_samples, "The largest delay, which sets the number of taps"
    )

    def span(self, system: System) -> Span:
        return Span(self.max_delay_samples / system.bandwidth)

    def build(self, system: System) -> Any:
        return self.made(system, "channel", system.grid, antennas=system.antennas)

    def takes_antennas(self, system: System) -> bool:
        return True  # the link checks this when it is built

    def idle(self, name: str, system: System) -> str | None:
        of_fading = name.startswith("antennas.") and name.endswith(("correlation", "shared_doppler"))
        if of_fading and "antennas" not in inspect.signature(system.target("channel")).parameters:
            return f"the channel {system.kind('channel')!r} has no argument named antennas"
        return super().idle(name, system)


class PlainEstimator(EstimatorKind, Plain):
    """``cls(scheme, num_taps, **options)``, with the channel's `max_delay` and `max_doppler` if it takes those"""

    num_refinements: Any = key(
        None, "How often the channel is estimated again from the detected data, if the class sets takes_decisions"
    )

    takes_superimposed = True  # the estimator checks this when it is built

    def build(self, system: System) -> Any:
        limits = {"max_delay": system.span.max_delay, "max_doppler": system.assumed_doppler}
        return self.made(system, "csi", system.scheme, system.num_taps, **limits, **self._refinements())

    def _refinements(self) -> dict[str, Any]:
        return {} if self.num_refinements is None else {"num_refinements": self.num_refinements}

    def link_options(self, system: System) -> dict[str, Any]:
        """A class that names `num_refinements` as its own argument keeps it."""
        return {} if "num_refinements" in inspect.signature(system.target("csi")).parameters else self._refinements()


class PlainDetector(DetectorKind, Plain):
    """``cls(scheme, **options)``"""

    takes_priors = True  # the link checks this when it is built

    def build(self, system: System) -> Any:
        return self.made(system, "detector", system.scheme)


class PlainCode(Coded, Plain):
    """``cls(**options)``"""

    def build(self, system: System) -> Any:
        return self.made(system, "code")


_PLAIN: dict[str, type[Plain]] = {
    "waveform": PlainWaveform,
    "scheme": PlainScheme,
    "pilot": PlainPilot,
    "channel": PlainChannel,
    "csi": PlainEstimator,
    "detector": PlainDetector,
    "code": PlainCode,
}


@functools.cache
def _of_value(table: str, cls: type[Value]) -> type[Plain]:
    """A value's fields are its keys. It checks them itself."""
    fields: dict[str, Any] = {
        one.name: (Any, key(... if one.default is dataclasses.MISSING else one.default, one.metadata.get("about", "")))
        for one in dataclasses.fields(cls)
        if table != "scheme" or one.name not in ("grid", "pilot", "interleaved")
    }
    closed = type(cls.__name__, (_PLAIN[table],), {"model_config": ConfigDict(extra="forbid"), "__module__": __name__})
    return create_model(cls.__name__, __base__=closed, __doc__=cls.__doc__, **fields)


def plain_kind(table: str, factory: Any = None) -> type[Plain]:
    """The description of a plain `factory` in `table`."""
    is_value = isinstance(factory, type) and issubclass(factory, Value)
    return _of_value(table, factory) if is_value else _PLAIN[table]
