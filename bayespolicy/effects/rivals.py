"""Effects where a profile's levels say something of its rivals': levels that never tie, or a fixed design.

A difference of means then mixes the effect of a profile's own level with that of its rivals'. So the effects
are standardised: fit a conditional logit, and take the usual regression of its predictions for profiles that
are drawn independently. With the regression's columns ``X``, and a star for such profiles::

    X′W (y − μ(Xβ)) = 0        coefficients = (X*′X*)⁻ X*′ μ(X*β)

``μ`` is a profile's logit share of its task or, in a ranking, its mean chance of beating each other profile.
The errors are the respondents' scores ``X′W (y − μ)``, carried through both steps by the Delta method.

The first equation makes the logit reproduce every level's wins. So in pairs in which one factor never ties,
that factor's effects are right even if the logit is wrong.

In a pivoted design, levels go with those of the status quo, and a task's numbers lie closer together than
their levels do. So ``X`` also holds the status quo's levels, and each number's distance from its level.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from bayespolicy.data.design import Design, space_of
from bayespolicy.effects.clustered import Estimates, GeneralisedInverse
from bayespolicy.effects.profiles import ProfileRows, indicators

_PROFILES = 2**16  # that stand for the design
_MOST_STEPS = 60  # of Newton's method
_CONVERGED = 1e-9  # a step in a coefficient
_LONGEST_STEP = 2.0  # in a coefficient


def independent_profiles(design: Design, profiles: ProfileRows) -> ProfileRows:
    """Tasks of the study's sizes, with its labels and hidden factors, but with quasi-random levels."""
    from scipy.stats.qmc import Sobol  # slow to import

    _, first, sizes = np.unique(profiles.task, return_index=True, return_counts=True)
    count = 2 ** int(np.log2(_PROFILES / sizes.mean()))
    edges = np.cumsum(profiles.weight[first])
    like = np.searchsorted(edges / edges[-1], (np.arange(count) + 0.5) / count)
    task, place = np.nonzero(np.arange(sizes.max()) < sizes[like, None])
    copies = profiles.take(first[like][task] + place)
    space = space_of(design)
    uniforms = Sobol(sizes.max() * len(space.blocks), rng=0).random(count).reshape(count, sizes.max(), -1)
    labels = np.asarray(space.labels_of(copies.levels))
    levels = space.levels_of(space.draw_cells(uniforms[task, place], labels=labels))
    return replace(
        copies, levels=np.where(copies.levels >= 0, levels, -1), task=task, weight=np.ones(len(task))
    )


def standardised(
    profiles: ProfileRows, x: sparse.csr_array, drawn: ProfileRows, drawn_x: sparse.csr_array
) -> tuple[Estimates, GeneralisedInverse, GeneralisedInverse]:
    """The regression's coefficients among the `drawn` profiles, and the first and the last information.

    The first shows what the study identifies. The second also lacks what a level that always wins or always
    loses has sent towards infinity.
    """
    weighted = sparse.csr_array(x.multiply(profiles.weight[:, None]))
    sizes = weighted.multiply(x).sum(axis=0)
    beta = np.zeros(x.shape[1])
    for step in range(_MOST_STEPS):
        mean, jacobian = _shares(profiles, x, beta)
        information = GeneralisedInverse((weighted.T @ jacobian).toarray(), sizes)
        if not step:
            identified = information
        change = information.matrix @ (weighted.T @ (profiles.outcome - mean))
        if np.abs(change).max() < _CONVERGED:
            break
        beta += change * min(1, _LONGEST_STEP / np.abs(change).max())
    scores = profiles.by_respondent(weighted, profiles.outcome - mean)
    mean, jacobian = _shares(drawn, drawn_x, beta)
    projection = GeneralisedInverse((drawn_x.T @ drawn_x).toarray()).matrix
    transform = projection @ (drawn_x.T @ jacobian).toarray() @ information.matrix
    return Estimates(projection @ (drawn_x.T @ mean), transform, scores), identified, information


def _shares(
    profiles: ProfileRows, x: sparse.csr_array, beta: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Each profile's expected outcome, and its derivative in `beta`. "None" has the utility 0."""
    utility = x @ beta
    tasks = indicators([profiles.task], [profiles.task.max() + 1])
    if not profiles.ranked:
        weight = np.exp(utility.clip(-300, 300))
        share = weight / (tasks @ (tasks.T @ weight) + profiles.with_none)
        own = sparse.diags_array(share) @ x
        return share, own - sparse.diags_array(share) @ (tasks @ (tasks.T @ own))
    one, other = (tasks @ tasks.T - sparse.eye_array(len(utility))).nonzero()
    beats = expit(utility[one] - utility[other])
    beats_none = expit(utility) * profiles.with_none
    slopes = sparse.csr_array((beats * (1 - beats), (one, other)), shape=(len(utility),) * 2)
    slopes = sparse.diags_array(slopes.sum(axis=1) + beats_none * (1 - beats_none)) - slopes
    others = profiles.rivals + profiles.with_none
    share = (np.bincount(one, beats, len(utility)) + beats_none) / others
    return share, sparse.diags_array(1 / others) @ slopes @ x
