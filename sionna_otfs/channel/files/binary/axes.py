"""Which axis of an array holds the channels, the antennas and the paths.

That follows from the convention of the program that wrote it, which its names and its number of axes give away. Each
function takes arrays by heading, and gives them one shape: ``[channel, rx antenna, user, tx antenna, path]``.
"""

import numpy as np

from ..columns import Columns, listed

Arrays = dict[str, np.ndarray]
_SIONNA_RANKS = ((5, 3), (5, 5), (6, 3), (6, 5), (6, 6), (7, 4), (7, 6))  # of the gains and the delays


def differing(arrays: Arrays, advice: str = "Give each a number for every path.") -> ValueError:
    shapes = ", ".join(f"{heading} {array.shape}" for heading, array in arrays.items())
    return ValueError(f"The shapes differ: {shapes}. {advice}")


def _sionna(arrays: Arrays, gain: np.ndarray, columns: Columns) -> Arrays:
    """Sionna RT has ``[rx, rx antenna, tx, tx antenna, path, time]``, and its other models a batch before that."""
    full = gain.shape[: 6 if gain.ndim == 7 else 5]
    for_all_antennas = (*full[:-4], full[-3], full[-1])
    for_all_links = (*[1] * (len(full) - 3), full[-1])
    if any(array.shape not in (gain.shape, full, for_all_antennas, for_all_links) for array in arrays.values()):
        raise differing(arrays, f"With Sionna's axes, the delays have the shape {for_all_antennas} or {full}.")
    if gain.shape[len(full) :] not in ((), (1,)):
        columns.notes.append("Of Sionna's time steps, the first is read. The Doppler shifts give the others.")
    shared = {name: x[..., None, :, None, :] for name, x in arrays.items() if x.ndim < len(full)}
    first = {name: x[..., 0] for name, x in arrays.items() if x.ndim > len(full)}
    return {name: np.broadcast_to(x, full).reshape(-1, *full[-4:]) for name, x in (arrays | shared | first).items()}


def _quadriga(arrays: Arrays, gain: np.ndarray, columns: Columns) -> Arrays:
    """``[rx antenna, tx antenna, path, snapshot]``, of which MATLAB drops the last axes if their length is 1."""
    full = (*gain.shape, 1, 1, 1)[:4]
    if gain.ndim > 4 or any(array.shape not in (gain.shape, full[2:]) for array in arrays.values()):
        raise differing(arrays, "QuaDRiGa's coeff is [rx, tx, path, snapshot], and its delay [path, snapshot].")
    columns.notes.append("The axes are QuaDRiGa's, and each snapshot is a channel.")
    whole = {name: np.broadcast_to(x if x.shape == full[2:] else x.reshape(full), full) for name, x in arrays.items()}
    return {name: np.moveaxis(x, 3, 0)[:, :, None] for name, x in whole.items()}


def _matrix(heading: str, array: np.ndarray) -> np.ndarray:
    """Without axes of length 1, if only the first axis and one other can be meant."""
    long = [length for length in array.shape[1:] if length != 1]
    if len(long) > 1 and (array.ndim > 3 or len(array) > 1):
        raise ValueError(f"{heading} has the shape {array.shape}, whose axes are unknown. Save it as [channel, path].")
    return array if array.ndim < 3 else array[0] if len(long) > 1 else array.reshape(len(array), *long or [1])


def _plain(arrays: Arrays, columns: Columns, column_is_channels: bool) -> Arrays:
    """``[path]`` or ``[channel, path]``. A vector beside matrices, such as one of delays, holds for every channel."""
    arrays = {heading: _matrix(heading, array) for heading, array in arrays.items()}
    shared = {heading: x.ravel() for heading, x in arrays.items() if x.ndim < 2 or min(x.shape) <= 1}
    lengths, shapes = {x.size for x in shared.values()}, {x.shape for name, x in arrays.items() if name not in shared}
    if len(lengths) > 1 or len(shapes) > 1 or (shapes and not lengths <= set(*shapes)):
        raise differing(arrays)
    is_column = bool(shared) and all(arrays[heading].shape[1:] == (1,) for heading in shared)
    shape = shapes.pop() if shapes else (*lengths, 1) if is_column and column_is_channels else (1, *lengths)
    if len(shared) == len(arrays):
        return {heading: x.reshape(shape[0], 1, 1, 1, shape[1]) for heading, x in shared.items()}
    if shape[0] == shape[1] and is_column:
        raise ValueError(f"{listed(shared)} may hold for the rows or the columns of {shape}. Give all one shape.")
    if lengths and lengths != {shape[1]}:
        arrays, shape = {heading: array.T for heading, array in arrays.items()}, shape[::-1]
        columns.warnings.append(f"To match {listed(shared)}, the matrices are read as [path, channel].")
    if shared:
        columns.notes.append(f"Every channel has the same {listed(shared)}.")
    arrays = {heading: np.broadcast_to(x, shape) for heading, x in (arrays | shared).items()}
    delay = arrays[columns.names.heading("delay")].real
    is_open = not columns.names.program.rows_are_channels and not columns.names.labels
    if is_open and (delay[1:] > delay[:-1]).all() and not (delay[:, 1:] > delay[:, :-1]).all():
        columns.warnings.append(
            f"The matrices are read as {shape[0]} channels of {shape[1]} paths, but their delays rise down the "
            "columns. If each column is a channel, transpose them."
        )
    return {heading: x[:, None, None, None] for heading, x in arrays.items()}


def with_axes(arrays: Arrays, columns: Columns, column_is_channels: bool) -> Arrays:
    """By the convention that the arrays follow. What is worth saying of it is added to `columns`."""
    gain, delay = (arrays[columns.names.heading(role)] for role in ("gain", "delay"))
    program, is_coeff = columns.names.program.name, columns.names.heading("gain") == "coeff"
    # Five axes [channel, 1, 1, path, 1] throughout are a matrix whose further axes were never squeezed out.
    is_matrix = gain.shape == delay.shape and (*gain.shape[1:3], *gain.shape[4:]) == (1, 1, 1) and program != "Sionna"
    if gain.size and (gain.ndim, delay.ndim) in _SIONNA_RANKS and not is_matrix:
        return _sionna(arrays, gain, columns)
    # Renamed, QuaDRiGa's arrays are still known by a matrix of delays beside four axes of gains, or by the name coeff.
    is_renamed = gain.ndim > 2 and delay.shape == (*gain.shape, 1)[2:4] and (is_coeff or min(delay.shape) > 1)
    if gain.size and (
        program == "QuaDRiGa" or is_renamed or (is_coeff and gain.ndim == 4 and gain.shape == delay.shape)
    ):
        return _quadriga(arrays, gain, columns)
    return _plain(arrays, columns, column_is_channels)
