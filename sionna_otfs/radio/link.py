"""The link that both ends of a transmission use."""

from dataclasses import replace

from ..channel.oscillator import SyncKeys
from ..results.migrations import former_defaults, with_defaults
from ..scenario.curves import Scenario
from ..scenario.errors import ScenarioError
from ..scenario.system import System
from ..sweep.frames import chosen

_FRAMES_REVISION = 6  # the two ends may run different releases, so what shapes a frame keeps this revision's defaults


def radio_system(scenario: Scenario, label: str | None, value: float | None) -> System:
    """That of one curve, with synchronisation, and without what only a simulation has."""
    curve, system = chosen(scenario, label, value)
    if not system.csi.reads_pilot:
        raise ScenarioError(
            f"Curve {curve.label!r} has csi.kind={system.kind('csi')!r}, and a recording does not tell its channel. "
            'Set csi.kind = "smoothed", with pilot.kind = "embedded" unless the waveform is "ofdm".'
        )
    if system.settings.get("detector", {}).get("kind") == "genie":
        raise ScenarioError('The genie needs the frame that was sent. Use another detector, such as "ep".')
    link = {key: value for key, value in system.settings["link"].items() if key != "metrics"}
    sync = system.settings.get("sync") or dict(SyncKeys(enabled=True))
    system = replace(system, settings=system.settings | {"link": link | {"importance_sampling": False}, "sync": sync})
    try:
        former = former_defaults(system, _FRAMES_REVISION)
        system = with_defaults(system, {place: x for place, x in former.items() if place[0] in ("pilot", "code")})
        system.check()
    except ValueError as error:
        raise ScenarioError(f"Curve {curve.label!r} cannot be sent with a preamble: {error}") from None
    return system
