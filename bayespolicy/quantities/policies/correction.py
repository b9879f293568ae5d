"""Correcting a rule's nodes by fresh sets of them, which are run at the estimate alone.

The error of a set of nodes has a part that is common to all draws, which moves the answer, and a part that
varies between them, which only adds its square to their variance. So a set that is a little too rough need
not give way to a larger one in every draw. With ``d`` and ``g`` the mean excess, over its own, of the value
and its gradient under fresh sets, at the estimate's policies ``p``, the problem is solved for::

    Q(π) + d + g′(π − p)

This is the additive correction of multifidelity optimisation [1]_. The nominees, and the value of the
reference, each get their own ``d``.

References
----------
.. [1] Peherstorfer, B., Willcox, K. and Gunzburger, M. (2018). Survey of multifidelity methods in uncertainty
   propagation, inference, and optimization. SIAM Review 60(3), 550–591.
"""

import math

import jax
import numpy as np

from bayespolicy.policy.outputs import flattened
from bayespolicy.policy.problem import Correction, signs_of
from bayespolicy.quantities.policies.solution import PointEstimate, examined
from bayespolicy.uncertainty.integration import Integrator
from bayespolicy.uncertainty.plans import Check
from bayespolicy.uncertainty.refinement import Approximation

_MOST_EXCESS = 3  # times the tolerated error. Beyond it, the part that varies would widen the intervals
_FEWEST_SETS = 8
_FIRST_STREAM = 4  # the earlier ones measured the error


def corrected(
    point: PointEstimate, found: Approximation, check: Check, integrator: Integrator
) -> tuple[PointEstimate, Check]:
    """With a corrected set-up, under which it is still to be solved, if that spares a finer plan."""
    setup = point.setup
    applies = setup.plan.nodes and not setup.population.sampled and len(point.contenders) == 1
    if not (applies and check.remaining and check.excess <= _MOST_EXCESS):
        return point, check
    count = max(_FEWEST_SETS, math.ceil(4 * check.excess**2))

    def difference(number: int) -> tuple[np.ndarray, ...]:
        fresh = integrator.setup(setup.plan, setup.near, _FIRST_STREAM + number)
        both = [examined(point, each, each.predictor.part(number, count).estimate) for each in (fresh, setup)]
        return jax.tree.map(np.subtract, *((each.outputs, each.targets) for each in both))

    differences = [difference(number) for number in range(count)]
    shifts = found.shifts(np.zeros(1), (flattened(outputs) for outputs, _ in differences))
    errors = 2 * found.margin * shifts.std(axis=0, ddof=1).max(axis=0) / math.sqrt(count)
    if found.excess(errors) > 1:
        return point, check
    mean, targets = jax.tree.map(lambda *each: np.mean(each, axis=0), *differences)
    slope = point.strength * signs_of(targets)[:, None] * targets
    constant = mean.values.optimum - np.sum(slope * point.policies)
    of_reference = mean.values.reference - constant - np.sum(slope * point.search.reference)
    correction = Correction(constant, slope, of_reference, mean.nominees)
    settled = check._replace(errors=errors, excess=found.excess(errors), remaining=())
    return point._replace(setup=setup._replace(correction=correction)), settled
