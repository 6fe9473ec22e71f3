"""The last step of EP on conjugate gradients, if there are several transmit antennas.

The units that the antennas send in one place of the grid take the same paths, so they interfere far more than any
others do. One variance for each antenna cannot express that their errors are correlated. This step therefore takes
their joint likelihood, and runs EP within each place, with a variance for each unit.

Vectors are ``[frame, tx, place]``, in double precision.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ...core.split import Split
from ...mapping.alphabet import Likelihood, Moments
from ...mapping.subframes import Subframes
from ..chunked import damp
from ..solver.array import JointLikelihood, diagonal, inverse, product

_DAMPING = 0.5  # anything from 0.2 to 1 gives the same errors to within 5%, and so do further updates
_FLOOR = 0.01  # of a posterior variance over the extrinsic one, as in the banded solver


def _extrinsic(joint: JointLikelihood, weighted: Split, inv_var: tf.Tensor) -> tuple[Split, tf.Tensor]:
    """Steps 1 and 2 for priors of this mean over variance, and this inverse variance. The result has the same form."""
    own = inv_var[:, None] * np.eye(inv_var.shape[1])[..., None]
    covariance = inverse(Split(joint.inv_cov.re + own, joint.inv_cov.im + 0 * own))
    total = 1 / diagonal(covariance.re)
    mean = product(covariance, joint.weighted.plus(weighted))
    return mean.scaled(total).minus(weighted), tf.maximum(total - inv_var, 1e-15)


def separated(
    subframes: Subframes, joint: JointLikelihood, posterior: Callable[[Likelihood], Moments], dtype: tf.DType
) -> Likelihood:
    """Each unit's likelihood, as blocks, with the soft decisions of its partners cancelled."""

    def as_blocks(weighted: Split, inv_var: tf.Tensor) -> Likelihood:
        fields = *weighted.scaled(2), inv_var + tf.zeros_like(weighted.re)
        return Likelihood(*(subframes.to_blocks(tf.cast(x, dtype)) for x in fields))

    def by_place(blocks: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tf.cast(subframes.to_frames(blocks), tf.float64), joint.weighted.re.shape)

    ones = tf.ones_like(joint.weighted.re[..., :1])
    first = Split(0 * ones, 0 * ones), ones / subframes.scheme.mean_energy
    weighted, inv_var = _extrinsic(joint, *first)
    moments = posterior(as_blocks(weighted, inv_var))
    total = 1 / tf.maximum(by_place(moments.variance), _FLOOR / inv_var)
    new = Split(moments.re, moments.im).map(by_place).scaled(total).minus(weighted), total - inv_var
    # Where the division leaves a variance that is not positive, the first prior stays.
    return as_blocks(*_extrinsic(joint, *damp(new, first, _DAMPING * tf.cast(total > inv_var, tf.float64))))
