"""The description of a kind: of one detector, waveform, channel, estimator, pilot or code."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from .keys import Keys

# A `sionna_otfs.System`. That is made of kinds, so importing it here would be a circular import.
System: TypeAlias = Any


class Memory(NamedTuple):
    """An upper estimate of how many complex values a part holds in memory at once."""

    per_frame: float = 0.0  # for each frame of a batch
    per_chunk: float = 0.0  # for each frame that a detector works on at once


class Kind(Keys):
    """Describes one choice of ``kind`` in a scenario's table, such as one detector: its keys, checks and construction.

    Subclass the base class for that table, such as `DetectorKind`.

    Its fields are its keys, as in any pydantic model, and the first line of its docstring is its summary. Only
    `build` may need TensorFlow. Each method gets the `System` that the kind is part of.

    Examples
    --------
    Each table of a scenario becomes a `Kind`, with its keys as attributes:

    >>> detector = so.load_scenario({"detector": {"kind": "cmpd", "num_iter": 5}}).curves[0].systems[None].detector
    >>> isinstance(detector, so.Kind), detector.num_iter
    (True, 5)
    """

    def check(self, system: System) -> None:
        """Raise a `ValueError`, with the fix, if this kind does not work with the system."""

    def warnings(self, system: System) -> Iterator[str]:
        """A warning for each setting that is valid but probably not meant."""
        yield from ()

    def idle(self, name: str, system: System) -> str | None:
        """Why a setting such as ``"channel.rolloff"`` has no effect, if this kind makes it so.

        A scenario that sets it gets a warning, and one that makes it the x axis is refused.
        """
        return None

    def facts(self, system: System) -> dict[str, str]:
        """Lines for ``sionna-otfs info``, by subject."""
        return {}

    def sentence(self, system: System) -> str:
        """Its sentence in ``methods.md``. ``{key}`` stands for a key's value, and ``[@name]`` for a citation.

        The table of parameters lists its keys, so the sentence need only name the method.
        A kind that does not define it, even if its parent does, is described by its docstring's first sentence.
        """
        return ""

    def memory(self, system: System) -> Memory:
        """``(per_frame, per_chunk)``: how many complex values it holds for each frame of a batch and of a chunk."""
        return Memory()

    def link_options(self, system: System) -> dict[str, Any]:
        """Those of its keys that are arguments of the link."""
        return {}

    def build(self, system: System) -> Any:
        """Create the object that this kind describes, such as the detector, in Sionna's current precision."""
        raise NotImplementedError
