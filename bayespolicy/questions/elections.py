"""Putting a game to a fit: who votes in each of its elections, and what each player may enter."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from bayespolicy._errors import InputError, WarningRecord, listing, unknown
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.frame import places_of
from bayespolicy.data.products import unshown_warnings
from bayespolicy.data.restrictions import (
    joint_factors,
    label_tie,
    policy_reference,
    policy_rules,
    regrouped,
    widened,
)
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Contest, Format
from bayespolicy.programs.structure import Structure, find_structure
from bayespolicy.questions.game import Game, Player, Primary, game_people
from bayespolicy.questions.people import Electorate, group_labels, latent_classes, serving, tells_apart
from bayespolicy.questions.question import Question, outcome_sd


def game_question(fit: Fitted, game: Game) -> Question:
    """The question of `minimax`."""
    program = fit.program
    players = (game.first, game.second)
    if not program.outcome.compares:
        raise InputError(
            "A game needs choices between profiles, but each task of this study shows one, for a rating "
            "or a yes or no. Use `optimize`."
        )
    design, own_designs = game_designs(fit.data.design, game)
    references, fields = zip(*(reference_and_field(design, player) for player in players), strict=True)
    primaries = [player.primary for player in players]
    electorates = [_electorate(fit, game, game.turnout, "the general election")]
    for player in players:
        turnout = player.primary.turnout if player.primary else None
        electorate = _electorate(fit, game, turnout, f"the primary of {player.name!r}")
        electorates.append(electorate._replace(primary=True))
    staged = program.model.staged
    structure = find_structure(program, fit.frame, fit.some_draws(), staged) if staged else fit.structure
    _check_model(fit, structure, [primary for primary in primaries if primary])
    contest = Contest(
        others=np.stack(fields),
        decisiveness=np.array([primary.decisiveness if primary else 1 for primary in primaries], dtype=float),
        link=program.link,
        opponents=1,
        none=False,
        primaries=tuple(Format(int(p.rivals), int(p.rounds)) if p else None for p in primaries),
    )
    by_label = [space_of(design).split(field) for field in fields]
    unshown = [
        warning.after(f"In the field of {player.name!r}: ")
        for player, field in zip(players, by_label, strict=True)
        for warning in unshown_warnings(fit.data.tasks, design, field)
    ]
    return Question(
        contest=contest,
        reference=np.stack(references),
        electorates=tuple(electorates),
        program=program,
        structure=structure,
        design=widened(design, *by_label),
        unit=outcome_sd(fit.data),
        staged=staged,
        own_designs=own_designs,
        warnings=(*_voter_warnings(fit, game.voters), *unshown),
    )


def game_designs(study: Design, game: Game) -> tuple[Design, tuple[Design, ...]]:
    """The study's design with the blocks of all that compete, and with those of each player alone."""
    design = study
    own_designs = []
    for player in (game.first, game.second):
        with _about(player):
            ties = [*policy_rules(design, player.forbid), label_tie(study, player.allow)]
            own_designs.append(regrouped(study, ties))
            of_field = joint_factors(player.primary and player.primary.field)
            if any(study.labelled_by in factors for factors in of_field):  # which may be other labels
                of_field.append(label_tie(study, None))
            design = regrouped(design, [*ties, *of_field])
    return design, tuple(own_designs)


def _voter_warnings(fit: Fitted, voters: str | None) -> Iterator[WarningRecord]:
    if voters is not None and not tells_apart(fit, voters):
        yield WarningRecord(
            "voters_alike",
            f"The model cannot tell the groups of {voters!r} apart, so every primary has the same "
            f"preferences as the general election. {serving(fit, [voters])}",
        )


@contextmanager
def _about(player: Player) -> Iterator[None]:
    """Name a player in any error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Player {player.name!r}: {error}") from None


def reference_and_field(design: Design, player: Player) -> tuple[np.ndarray, np.ndarray]:
    """A rule reaches the field only through the factors that it leaves to the reference."""
    given = player.primary.field if player.primary else None
    named = {factor for factors in joint_factors(given) for factor in factors}
    with _about(player):
        rules = policy_rules(design, player.forbid)
        reference = policy_reference(design, player.allow, rules)
        unnamed = policy_reference(design, player.allow, [rule for rule in rules if rule.keys() - named])
        return reference, space_of(design).distribution(given, unnamed, "field")


def _check_model(fit: Fitted, structure: Structure, primaries: list[Primary]) -> None:
    program = fit.program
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


def _electorate(fit: Fitted, game: Game, turnout: Mapping[str, float] | None, where: str) -> Electorate:
    everybody = game_people(game).electorate(fit)
    if game.voters is None:
        return everybody
    labels = group_labels(fit, game.voters)
    classes = latent_classes(fit, game.voters)

    def by_group(weights: Mapping[str, float]) -> np.ndarray:
        found = np.zeros(len(labels))
        for group, weight in weights.items():
            if not (places := places_of(str(group), labels)):
                raise unknown(f"group of {game.voters!r}", str(group), labels)
            found[places] = weight
        return found

    weights = np.ones(len(labels)) if turnout is None else by_group(turnout)
    if classes is not None:
        if game.shares is not None:
            raise InputError(f"The model estimates the shares of {game.voters!r}. Leave `shares` out.")
        electorate = everybody._replace(classes=weights[classes])
    else:
        every, index = fit.frame.groups(game.voters)
        index = np.array([labels.index(label) if label in labels else 0 for label in every])[index]
        if game.shares is not None:
            weights *= by_group(game.shares) / np.bincount(index, everybody.weights)
        electorate = everybody._replace(weights=everybody.weights * weights[index])
    if not weights.any():
        raise InputError(
            f"Nobody votes in {where}. Give a positive share and turnout to one of {listing(labels)}."
        )
    return electorate
