"""The one error that a sweep raises for anything its user can mend, and the one warning."""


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


class ScenarioWarning(UserWarning):
    """A scenario is valid, but may not be what its author meant."""
