"""The institutions of a game, as users describe them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayespolicy._errors import InputError, quoted, require_count, require_positive
from bayespolicy._records import Record
from bayespolicy.data.declared import listed_rules
from bayespolicy.data.frame import Frame
from bayespolicy.data.restrictions import Forbidden
from bayespolicy.data.space import Distribution
from bayespolicy.questions.people import People, Population, with_lists


@dataclass(frozen=True)
class Primary(Record):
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
class Player(Record):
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
        object.__setattr__(self, "allow", with_lists(self.allow))
        object.__setattr__(self, "forbid", tuple(map(with_lists, listed_rules(self.forbid))))
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A player's name must be some text, not {quoted(self.name)}.")
        if not isinstance(self.primary, Primary | None):
            raise InputError(f"`primary` must be bp.Primary(turnout) or None, not {quoted(self.primary)}.")


@dataclass(frozen=True)
class Game(Record):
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
    population, respondents
        The voters, as in `optimize`. `voters` may then name a column of the population.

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
    population: Population | Frame | None = field(default=None, kw_only=True)
    respondents: str = field(default="new", kw_only=True)

    def __post_init__(self) -> None:
        game_people(self)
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


def require_game(game: object) -> Game:
    """Refuse anything but a game."""
    if not isinstance(game, Game):
        raise InputError(f"`game` must be bp.Game(first, second, ...), not {quoted(game)}.")
    return game


def game_people(game: Game) -> People:
    """All who may vote, in the groups of `voters`."""
    if not isinstance(game.voters, str | None):
        raise InputError(f"`voters` must be the name of one covariate, not {quoted(game.voters)}.")
    return People(by=game.voters, population=game.population, respondents=game.respondents)


def _check_weights(name: str, weights: object) -> None:
    if weights is not None and not isinstance(weights, Mapping):
        raise InputError(f"`{name}` must be {{group: number}}, not {quoted(weights)}.")
    for group, weight in (weights or {}).items():
        require_positive(f"{name}[{group!r}]", weight, zero=True)
