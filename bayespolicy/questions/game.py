"""The institutions of a game, as users describe them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayespolicy._errors import (
    InputError,
    WarningRecord,
    listing,
    quoted,
    require_count,
    require_positive,
    unknown,
)
from bayespolicy.data.conjoint import population_weights
from bayespolicy.data.declared import listed_rules
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.restrictions import (
    Forbidden,
    joint_factors,
    policy_reference,
    policy_rules,
    regrouped,
)
from bayespolicy.data.space import Distribution
from bayespolicy.inference.fit import Fit
from bayespolicy.policy.contest import Contest, Format
from bayespolicy.programs.structure import Structure, find_structure
from bayespolicy.questions.options import outcome_sd
from bayespolicy.questions.people import group_labels, latent_classes, tells_apart
from bayespolicy.questions.question import Question
from bayespolicy.uncertainty.population import Electorate


@dataclass(frozen=True)
class Primary:
    """The contest that a player's entrant must win to be nominated.

    Parameters
    ----------
    turnout
        ``{group: turnout}`` among the game's `voters`; a group that is left out does not vote. A closed
        primary names one group, and a semi-open one adds independents. None is an open primary, in
        which everybody votes alike.
    field
        The distribution that rivals are drawn from, ``{factor: {label: probability}}``. A factor that is
        left out follows the player's reference.
    rivals
        The rivals met at once. Each candidate is nominated with its logit share, so several need a
        model that records a utility.
    rounds
        The survivor of each round meets fresh rivals in the next.
    decisiveness
        Multiplies the primary's logits: 0 is a lottery, and a large number a sure win for the favourite.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.Primary({"Blue": 1, "Independent": 0.3}, rivals=2).rounds
    1
    """

    turnout: Mapping[str, float] | None
    field: Distribution | None = None
    rivals: int = 1
    rounds: int = 1
    decisiveness: float = 1.0

    def __post_init__(self) -> None:
        _check_weights("turnout", self.turnout)
        require_count("rivals", self.rivals)
        require_count("rounds", self.rounds)
        require_positive("decisiveness", self.decisiveness, zero=True)


@dataclass(frozen=True)
class Player:
    """One side of a game.

    Parameters
    ----------
    name
        What results call it.
    allow
        ``{factor: [labels]}``: the only levels that it may enter.
    forbid
        Combinations that it may not enter, each ``{factor: [labels], other: [labels]}``. It then draws their
        factors together. The other player is not bound, nor is a `field` that names all of a rule's factors.
    primary
        Without one, its entrant is its nominee.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.Player("Blue", allow={"party": ["Blue"]}, primary=bp.Primary({"Blue": 1})).name
    'Blue'
    """

    name: str
    allow: Mapping[str, Any] | None = field(default=None, kw_only=True)
    primary: Primary | None = field(default=None, kw_only=True)
    forbid: Forbidden = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "forbid", listed_rules(self.forbid))
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A player's name must be some text, not {quoted(self.name)}.")
        if not isinstance(self.primary, Primary | None):
            raise InputError(f"`primary` must be bp.Primary(turnout) or None, not {quoted(self.primary)}.")


@dataclass(frozen=True)
class Game:
    """Two players, their primaries, and the general election between their nominees.

    Parameters
    ----------
    first, second
        The players. The value is the first one's share of the general election.
    voters
        The covariate whose groups `shares` and the turnouts name.
    shares
        ``{group: share}`` of the population, in any unit. The default is the sample's, with its survey
        weights. A group that is left out has no share.
    turnout
        ``{group: turnout}`` in the general election. By default everybody votes; otherwise a group that is
        left out does not.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> game = bp.Game(
    ...     bp.Player("Blue", allow={"party": ["Blue"]}, primary=bp.Primary({"Blue": 1})),
    ...     bp.Player("Red", allow={"party": ["Red"]}, primary=bp.Primary({"Red": 1})),
    ...     voters="voter",
    ... )
    """

    first: Player
    second: Player
    voters: str | None = field(default=None, kw_only=True)
    shares: Mapping[str, float] | None = field(default=None, kw_only=True)
    turnout: Mapping[str, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.first, Player) or not isinstance(self.second, Player):
            raise InputError("A game takes two players, each made by bp.Player(name, ...).")
        if self.first.name == self.second.name:
            raise InputError(f"Both players are called {self.first.name!r}. Give each its own name.")
        _check_weights("shares", self.shares)
        _check_weights("turnout", self.turnout)
        turnouts = [player.primary.turnout for player in (self.first, self.second) if player.primary]
        if self.voters is None and any(
            weights is not None for weights in (self.shares, self.turnout, *turnouts)
        ):
            raise InputError(
                "Shares and turnouts name groups of voters, so the game needs `voters`: the covariate that "
                "holds them."
            )


def game_question(fit: Fit, game: Game) -> tuple[Question, list[WarningRecord]]:
    """The question of `minimax`, and any warnings about it."""
    if not isinstance(game, Game):
        raise InputError(f"`game` must be bp.Game(first, second, ...), not {quoted(game)}.")
    program = fit._program
    players = (game.first, game.second)
    if not program.outcome.compares:
        raise InputError(
            "A game needs choices between profiles, but each task of this study shows one, for a rating "
            "or a yes or no. Use `optimize`."
        )
    design = fit.data.design
    own_designs = []
    for player in players:
        with _about(player):
            rules = policy_rules(design, player.forbid)
            own_designs.append(regrouped(fit.data.design, rules))
            design = regrouped(design, [*rules, *joint_factors(player.primary and player.primary.field)])
    references, fields = zip(*(_reference_and_field(design, player) for player in players), strict=True)
    primaries = [player.primary for player in players]
    electorates = [_electorate(fit, game, game.turnout, "the general election")]
    for player in players:
        turnout = player.primary.turnout if player.primary else None
        electorate = _electorate(fit, game, turnout, f"the primary of {player.name!r}")
        electorates.append(electorate._replace(primary=True))
    staged = program.model.staged
    structure = find_structure(program, fit.data, fit._some_draws(8), staged) if staged else fit._structure
    _check_model(fit, structure, [primary for primary in primaries if primary])
    contest = Contest(
        others=np.stack(fields),
        decisiveness=np.array([primary.decisiveness if primary else 1 for primary in primaries], dtype=float),
        link=program.link,
        opponents=1,
        none=False,
        primaries=tuple(Format(int(p.rivals), int(p.rounds)) if p else None for p in primaries),
    )
    unit = outcome_sd(fit.data)
    question = Question(
        contest,
        np.stack(references),
        tuple(electorates),
        structure,
        unit,
        staged,
        design=design,
        own_designs=tuple(own_designs),
    )
    if game.voters is None or tells_apart(fit, game.voters):
        return question, []
    text = (
        f"The model cannot tell the groups of {game.voters!r} apart, so every primary has the same "
        "preferences as the general election. Fit a model that uses it, such as "
        f"Logit(groups={game.voters!r})."
    )
    return question, [WarningRecord("voters_alike", text)]


@contextmanager
def _about(player: Player) -> Iterator[None]:
    """Name a player in any error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Player {player.name!r}: {error}") from None


def _reference_and_field(design: Design, player: Player) -> tuple[np.ndarray, np.ndarray]:
    """A rule reaches the field only through the factors that it leaves to the reference."""
    given = player.primary.field if player.primary else None
    named = {factor for factors in joint_factors(given) for factor in factors}
    with _about(player):
        rules = policy_rules(design, player.forbid)
        reference = policy_reference(design, player.allow, rules)
        unnamed = policy_reference(design, player.allow, [rule for rule in rules if rule.keys() - named])
        return reference, space_of(design).distribution(given, unnamed, "field")


def _check_weights(name: str, weights: object) -> None:
    if weights is not None and not isinstance(weights, Mapping):
        raise InputError(f"`{name}` must be {{group: number}}, not {quoted(weights)}.")
    for group, weight in (weights or {}).items():
        require_positive(f"{name}[{group!r}]", weight, zero=True)


def _check_model(fit: Fit, structure: Structure, primaries: list[Primary]) -> None:
    program = fit._program
    if not structure.utility and (any(program.layout) or not program.outcome.is_pair):
        raise InputError(
            "Elections are between two profiles, but this study's tasks are not, and the model has no "
            "utility that would carry over. Use a model in which each profile has a utility of its own."
        )
    if any(p.rivals > 1 for p in primaries) and not (structure.utility and program.records_utility):
        raise InputError(
            "Several rivals need logit shares, so the model must record the site 'utility', and a profile's "
            "utility must not depend on whom it meets. Record it, or use rivals=1 with several `rounds`."
        )
    if program.link != "logit" and any(p.decisiveness != 1 or p.rivals > 1 for p in primaries):
        raise InputError(
            "`decisiveness` and `rivals` act on logits, which a linear model lacks. Use `Logit`."
        )


def _electorate(fit: Fit, game: Game, turnout: Mapping[str, float] | None, where: str) -> Electorate:
    everybody = Electorate(population_weights(fit.data), np.ones(fit._program.n_classes))
    if game.voters is None:
        return everybody
    labels = group_labels(fit, game.voters)
    classes = latent_classes(fit, game.voters)

    def by_group(weights: Mapping[str, float]) -> np.ndarray:
        named = {str(g) if str(g) in labels else str(g).removesuffix(".0"): w for g, w in weights.items()}
        for group in named.keys() - set(labels):
            raise unknown(f"group of {game.voters!r}", group, labels)
        return np.array([named.get(label, 0.0) for label in labels], dtype=float)

    weights = np.ones(len(labels)) if turnout is None else by_group(turnout)
    if classes is not None:
        if game.shares is not None:
            raise InputError(f"The model estimates the shares of {game.voters!r}. Leave `shares` out.")
        electorate = everybody._replace(classes=weights[classes])
    else:
        every, index = fit.data.groups(game.voters)
        index = np.array([labels.index(label) if label in labels else 0 for label in every])[index]
        if game.shares is not None:
            weights *= by_group(game.shares) / np.bincount(index, everybody.tasks)
        electorate = everybody._replace(tasks=everybody.tasks * weights[index])
    if not weights.any():
        raise InputError(
            f"Nobody votes in {where}. Give a positive share and turnout to one of {listing(labels)}."
        )
    return electorate
