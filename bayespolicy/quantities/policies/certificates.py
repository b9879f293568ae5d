"""What a result holds beyond its policies: certificates and, for a game, the material for its plots.

Under KL, a player's full exploitability is its restricted one plus the mean-field gap [1].

References
----------
.. [1] Jerzak, Chandra and Hazra (2026), "MiniMax learning of interpretable factored stochastic policies from
   conjoint data, with uncertainty quantification", ICML. Corollary A.4.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy.special import rel_entr

from bayespolicy._arrays import repeated
from bayespolicy._compile import compiled
from bayespolicy._errors import WarningRecord
from bayespolicy.data.design import space_of
from bayespolicy.policy.certificates import MeanField, best_profile, mean_field, pairwise_fit
from bayespolicy.policy.penalties import KL
from bayespolicy.policy.solvers.equilibrium import EXPLOITABLE, unrestricted_equilibrium
from bayespolicy.quantities.markets.search import Space
from bayespolicy.quantities.policies.assembly import level_coordinates
from bayespolicy.quantities.policies.diagnostics import Optimised, Solved
from bayespolicy.quantities.policies.optimum import ProfileView, Solution
from bayespolicy.uncertainty.nodes import one_hot

_UNRESTRICTED = 512  # profiles
_CLIMBS = 64
_RECENTRINGS = 4
_CURVES = 4
_CURVE_POINTS = 11


def certify_policy(answer: Optimised, solved: Solved) -> None:
    """Add a lone policy's certificates to its answer's diagnostics."""
    diagnostics = solved.diagnostics
    solution = answer.point
    diagnostics |= {"local_optima": len(solution.point.peaks.residual), "starts": answer.draws.starts}
    for field in _mean_fields(solution):
        diagnostics |= {
            "gibbs_objective": float(solution.delta.outputs.values.objective) + field.gap,
            "mean_field_gap": field.gap,
            "mean_field_bound": field.bound,
            "mean_field_bound_applies": field.pairwise,
            "mean_field_method": "enumeration" if solution.profiles.setup.enumerates else "sampling",
        }


def certify_game(answer: Optimised, solved: Solved, names: Sequence[str]) -> dict[str, xr.Dataset]:
    """Add the certificates to an answer's diagnostics and warnings; give what its plots need."""
    solution = answer.point
    point = solution.point
    diagnostics = solved.diagnostics
    design = solution.integrator.question.design
    view = _with_best_profiles(solution)
    gains = np.asarray(point.gains)
    players: dict[str, dict[str, Any]] = {}
    for i, (name, (gain, cells)) in enumerate(zip(names, _best_profiles(solution, view), strict=True)):
        space = space_of(design)
        profile = zip(design.levels.items(), space.held(space.levels_of(cells)), strict=True)
        players[name] = {
            "external_exploitability": gain,
            "best_profile": {factor: labels[level] for (factor, labels), level in profile if level >= 0},
            "restricted_exploitability": float(gains[i]),
            "entrant_nominated": float(solution.delta.sensitivity.examination.entrants[i]),
        }
    if fields := _mean_fields(solution):
        diagnostics["mean_field_method"] = "enumeration" if solution.profiles.setup.enumerates else "sampling"
        diagnostics["mean_field_bound_applies"] = all(field.pairwise for field in fields)
        for player, field in zip(players.values(), fields, strict=True):
            full = max(field.gap, player["restricted_exploitability"])
            gap = full - player["restricted_exploitability"]
            player |= {"full_exploitability": full, "mean_field_gap": gap, "mean_field_bound": field.bound}
    for key in sorted(players[names[0]].keys() - {"best_profile", "entrant_nominated"}):
        diagnostics[key] = max(player[key] for player in players.values())
    unstable = [name for i, name in enumerate(names) if not solution.delta.sensitivity.curvature(i) < 1]
    # A sampled rule has ripples as large as its error, which are no reason to deviate.
    noise = EXPLOITABLE + (diagnostics["integration_error"] if point.setup.plan.nodes else 0)
    diagnostics |= {
        "external_exploitability_method": "enumeration" if view.setup.enumerates else "search",
        "restricted_exploitability_method": "search",
        "local_saddle": point.converged and not unstable,
        "equilibrium": point.converged and not unstable and bool(gains.max() <= noise),
        "players": players,
    }
    if point.converged and unstable:
        text = (
            f"The point is stationary but not a local saddle: {' and '.join(unstable)} would gain by a "
            "small move. Do not report it as an equilibrium, and raise the strength."
        )
        solved.warnings.append(WarningRecord("not_a_saddle", text))
    if gains.max() > noise:
        text = (
            "No equilibrium was found among factored policies, and the game may have none: at the reported "
            f"point {names[int(gains.argmax())]} would gain {gains.max():.2g} by deviating. Raise the "
            "strength."
        )
        solved.warnings.append(WarningRecord("no_equilibrium", text))
    checked = answer.draws.exploitability[~np.isnan(answer.draws.exploitability)]
    if (checked > noise).any():
        text = (
            f"In {int((checked > noise).sum()):,} of {len(checked):,} draws the point found is no "
            f"equilibrium: a player would gain up to {checked.max():.2g} by deviating. Raise the strength."
        )
        solved.warnings.append(WarningRecord("no_equilibrium_in_draws", text))
    return _unrestricted(solution, solved.diagnostics, names) | _play(solution, names)


def _play(solution: Solution, names: Sequence[str]) -> dict[str, xr.Dataset]:
    """The general election by who won each primary, the solver's path, and best-response curves."""
    examination = solution.delta.sensitivity.examination
    chance = np.outer(*np.column_stack([examination.entrants, 1 - examination.entrants]))
    share = np.divide(
        np.asarray(examination.matchups), chance, out=np.full((2, 2), np.nan), where=chance > 1e-12
    )
    dims = ("first_nominee", "second_nominee")
    coords = {dim: ["entrant", "rival"] for dim in dims}
    elections = xr.Dataset({"chance": (dims, chance), "share": (dims, share)}, coords)

    point = solution.point
    search = point.search
    last = max(-(-int(point.peaks.steps[0]) // search.algorithm.passes), 2)
    spaced = np.geomspace(1, last, max(search.batch, 12) - 1).round().astype(int)
    caps = search.algorithm.passes * np.union1d(0, spaced)
    path = search.run(repeated(point.predictions, len(caps)), search.reference, point.strength, caps)
    variables = {"residual": ("step", path.residual), "value": ("step", path.values.optimum)}
    convergence = xr.Dataset(variables, {"step": caps})
    return {"elections": elections, "convergence": convergence, **_responses(solution, names)}


def _mean_fields(solution: Solution) -> list[MeanField]:
    """Each player's mean-field certificate, if the penalty has one."""
    point = solution.point
    geometry = jax.device_get(point.search.problem.geometry)
    if not isinstance(geometry.penalty, KL):  # only then is the Gibbs policy the best of all
        return []
    view = solution.profiles
    rule = view.setup.profile_sum
    fields = []
    for i, policy in enumerate(point.policies):
        field = mean_field(rule.support(i), view.payoffs[i], policy, i, geometry, point.strength)
        # Under another rule the policy is not quite stationary, which is no fault of its factoring.
        responses = [
            seen.outputs.policies[i] for seen in (view.examination, solution.delta.sensitivity.examination)
        ]
        theirs, ours = rel_entr(policy, np.maximum(responses, 1e-300)).sum(axis=1)
        gap = max(field.gap - point.strength * max(theirs - ours, 0.0), 0.0)
        # Without a utility, only the pairwise part of the payoffs is known.
        fields.append(MeanField(float(gap), field.bound, field.pairwise and not rule.regressors))
    return fields


def _with_best_profiles(solution: Solution) -> ProfileView:
    """A rule whose profiles include each player's best: all of them, or those around what a search finds.

    Nodes around a profile hold its neighbours. If one of those pays more, they are drawn again around it.
    """
    view = solution.profiles
    if view.setup.plan.enumerates:
        return view
    point = solution.point
    design = solution.integrator.question.design
    best = np.array([_fitted_best(solution, player) for player in range(2)])
    for _ in range(_RECENTRINGS):
        centres = best
        view = solution.view([point.policies, one_hot(design, centres)])
        best = np.array([cells for _, cells in _best_profiles(solution, view)])
        # A few meetings give no single profile's payoff, so then there is only the fit.
        if np.array_equal(best, centres) or view.setup.profile_sum.regressors:
            break
    return view


def _best_profiles(solution: Solution, view: ProfileView) -> list[tuple[float, np.ndarray]]:
    """Each player's highest gain among a rule's profiles, and that profile's cells."""
    rule = view.setup.profile_sum
    return [
        best_profile(rule.support(i), view.payoffs[i], solution.integrator.question.reference[i])
        for i in range(2)
    ]


def _fitted_best(solution: Solution, player: int) -> np.ndarray:
    """The cells of the profile that a pairwise fit to the nodes' payoffs puts highest."""
    design = solution.integrator.question.design
    view = solution.profiles
    main, pair = pairwise_fit(view.setup.profile_sum.support(player), view.payoffs[player])

    def fitted(_: np.ndarray, profiles: np.ndarray) -> np.ndarray:
        x = one_hot(design, profiles)
        return np.asarray(np.sum((main + x @ pair) * x, axis=1))

    space = Space(design, solution.integrator.question.reference[player], None, view.setup.seed)
    ends, heights = space.climb(fitted, np.zeros(_CLIMBS, dtype=int), space.random(_CLIMBS), double=True)
    return np.asarray(ends[heights.argmax()])


def _unrestricted(
    solution: Solution, diagnostics: dict[str, Any], names: Sequence[str]
) -> dict[str, xr.Dataset]:
    point = solution.point
    design = solution.integrator.question.design
    if not point.setup.plan.enumerates or design.n_profiles > _UNRESTRICTED:
        return {}
    kernel = compiled(unrestricted_equilibrium)
    found = jax.device_get(kernel(point.search.problem, point.predictions, np.float64(point.strength)))
    diagnostics.update(
        unrestricted_value=float(found.value),
        unrestricted_objective=float(found.objective),
        unrestricted_gap=float(found.gap),
    )
    holds = np.asarray(point.setup.profile_sum.support(0).onehot) @ space_of(design).cell_levels > 0
    variables = {"mixture": (("player", "profile"), found.mixtures), "holds": (("profile", "level"), holds)}
    return {"unrestricted": xr.Dataset(variables, {"player": list(names), **level_coordinates(design)})}


def _responses(solution: Solution, names: Sequence[str]) -> dict[str, xr.Dataset]:
    """For the levels that move most: each player's best response to each probability of the other's."""
    point = solution.point
    design = solution.integrator.question.design
    reference = solution.integrator.question.reference
    free = ((reference > 0) & (reference < 1)).all(axis=0) & (space_of(design).cell_levels.sum(axis=1) == 1)
    moved = np.where(free, (point.policies - reference).max(axis=0), -np.inf)
    spans = [block.span for block in space_of(design).blocks if free[block.span].any()]
    leaders = [span.start + int(moved[span].argmax()) for span in spans]
    cells = sorted(sorted(leaders, key=lambda cell: -moved[cell])[:_CURVES])
    if not cells:
        return {}
    grid = np.linspace(0, 1, _CURVE_POINTS)
    starts = np.tile(point.policies, (len(cells), len(grid), 1, 1))
    for start, cell in zip(starts, cells, strict=True):
        block = space_of(design).cell_blocks @ space_of(design).cell_blocks[cell] > 0
        rest = (point.policies + 1e-9 * reference) * block * (np.arange(len(block)) != cell)
        start[..., block] = ((1 - grid)[:, None, None] * rest / rest.sum(axis=1, keepdims=True))[..., block]
        start[..., cell] = grid[:, None]
    starts = starts.reshape(-1, *reference.shape)
    rows = repeated(point.predictions, len(starts))
    curves = []
    for player in range(2):
        start = np.where(np.arange(2)[:, None] == player, point.policies, starts)
        found = point.search.solve(rows, [start], point.strength, player)
        responses = np.where((found.residual <= 1e-4)[:, None], found.policies[:, player], np.nan)
        curves.append(responses.reshape(len(cells), len(grid), -1)[np.arange(len(cells)), :, cells])
    shown = space_of(design).cell_levels[cells].argmax(axis=1)
    levels = xr.Dataset(coords=level_coordinates(design)).isel(level=shown)
    response = (("player", "level", "other"), np.array(curves))
    return {"responses": levels.assign(response=response).assign_coords(player=list(names), other=grid)}
