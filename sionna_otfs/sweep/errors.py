"""The one error that a sweep raises for anything its user can mend."""


class ScenarioError(ValueError):
    """A scenario, a results folder or a cluster cannot be used. The message says why, and what to do."""
