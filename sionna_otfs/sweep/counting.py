"""From a batch of decisions to its counts."""

from typing import Any, NamedTuple

import numpy as np

from ..results.metrics import Metric
from ..results.statistics import UNFADED_WEIGHT, Moments, Sums, Tally, UserTally, groups_of
from ..scenario.errors import ScenarioError
from ..scenario.system import System

_TOO_MANY_ONES = 128  # in a row, for any detector that looks at its input
_LARGEST_VALUE = 1e100  # of a metric, so that sums of squares stay finite
_OUT_OF_RANGE = 'Check the power of the channel and the SNR, or set precision = "double".'


class Outcome(NamedTuple):
    """Each field leads with the frames. All but the first and the last have one value for each."""

    wrong: Any  # the bits that were decided wrongly
    ones: Any  # how many were decided as 1, or NaN for a broken frame
    unsolved: Any
    floor_prone: Any
    weight: Any
    csi_error: Any
    power: Any
    measured: Any = ()  # for each metric, [frame, value]


def _check(system: System, outcome: Outcome) -> None:
    """Refuse to count frames that are broken at any of three stages. The earliest stage is to blame."""
    frames, table = len(outcome.ones), next((name for name in ("model", "detector") if name in system.settings), None)
    if broken := np.count_nonzero(~np.isfinite(outcome.weight + outcome.power)):
        raise ScenarioError(
            f"The channel is not finite in {broken} of {frames} frames. If it is your own, check that "
            "its gains are finite, and its delays in seconds and within channel.max_delay_samples."
        )
    if broken := np.count_nonzero(~np.isfinite(outcome.csi_error)):
        raise ScenarioError(f"The channel's estimate is not finite in {broken} of {frames} frames. {_OUT_OF_RANGE}")
    subject = "The receiver" if table is None else f"The {table} {system.kind(table)!r}"
    if broken := np.count_nonzero(np.isnan(outcome.ones)):
        own = "It must return bits of 0 and 1, or LLRs: look for a division by zero or the logarithm of 0."
        advice = own if table in system.plugins else _OUT_OF_RANGE
        raise ScenarioError(f"{subject} returned NaN for {broken} of {frames} frames. {advice}")
    size = outcome.wrong.size
    if table in system.plugins and outcome.ones.sum() == size >= _TOO_MANY_ONES and outcome.wrong.any():
        raise ScenarioError(
            f"{subject} returned a positive value for each of {size} random bits. It must return bits of 0 and 1, "
            "or LLRs. For a probability p, return log(p / (1 - p))."
        )


def _moments(metric: Metric, values: np.ndarray, weight: np.ndarray) -> Moments:
    if broken := np.count_nonzero(~(np.abs(values) < _LARGEST_VALUE).all(axis=1)):
        raise ScenarioError(
            f"The metric {metric.name!r} is not finite in {broken} of {len(values)} frames. Look for a division by "
            "zero or the logarithm of 0, and take ratios in its `value`."
        )
    return metric.moments_of(weight[:, None] * values)


def counted(system: System, outcome: Outcome, blocks: int, is_index: np.ndarray | bool, metrics: list[Metric]) -> Tally:
    """Of frames that hold `blocks` blocks each. `is_index` marks a frame's index bits."""
    _check(system, outcome)
    weight, frames = outcome.weight, len(outcome.weight)
    wrong = outcome.wrong.reshape(frames, -1)
    by_block = wrong.reshape(frames, blocks, -1).sum(axis=2)
    errors, failed = by_block.sum(axis=1), np.count_nonzero(by_block, axis=1)
    index_errors = (wrong & is_index).sum(axis=1)
    users = np.split(wrong, num_users, axis=1) if (num_users := system.sizes().get("num_users")) else []
    bit_rates, block_rates = weight * errors / wrong.shape[1], weight * failed / blocks
    return Tally(
        frames=frames,
        frame_errors=int(np.count_nonzero(errors)),
        bit_errors=int(errors.sum()),
        index_bit_errors=int(index_errors.sum()),
        block_errors=int(failed.sum()),
        bit_rate=Sums.of(bit_rates),
        block_rate=Sums.of(block_rates),
        weighted_index_errors=float(np.sum(weight * index_errors)),
        weighted_channel_power=float(np.sum(weight * outcome.power)),
        max_weight=float(weight.max()),
        unsolved_frames=int(np.count_nonzero(outcome.unsolved)),
        floor_prone_frames=int(np.count_nonzero(outcome.floor_prone)),
        unfaded_rate=Sums.of(weight * (weight >= UNFADED_WEIGHT) * errors / wrong.shape[1]),
        users=tuple(UserTally(int(own.sum()), Sums.of(weight * own.mean(axis=1))) for own in users),
        metrics={one.name: _moments(one, values, weight) for one, values in zip(metrics, outcome.measured)},
        groups=groups_of(bit_rates, block_rates),
    )
