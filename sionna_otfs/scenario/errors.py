"""The one error that a sweep raises for anything its user can fix, and the one warning."""

from typing import Any


class ScenarioError(ValueError):
    """A scenario, a results folder or a cluster cannot be used. The message says why, and what to do.

    Examples
    --------
    >>> try:
    ...     so.load_scenario({"channel": {"speed": 300}})
    ... except so.ScenarioError as error:
    ...     print("speed_kmh" in str(error))
    True
    """


class CurveError(ScenarioError):
    """A curve cannot be built, compiled or run. The other curves can go on.

    Attributes
    ----------
    results : What the run has counted, once it has ended.
    """

    results: Any = None


class ScenarioWarning(UserWarning):
    """A scenario is valid, but may not be what its author meant."""
