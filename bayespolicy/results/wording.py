"""What a result is, and what its figures mean, in the words that the text, the plots and the report share."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from bayespolicy.data.labels import as_labels
from bayespolicy.data.log import counted
from bayespolicy.results.formatting import decimals, interval, number, value_places
from bayespolicy.results.tables import ResultTables
from bayespolicy.uncertainty.winners import DEBIASED_FIGURES


def title(result: ResultTables) -> str:
    """The question that a result answers."""
    if result._split == "player":
        return "Minimax policies: {} against {}".format(*result._parts)
    if result._split == "group":
        assigned = ", assigned by covariates" if result.settings.get("assign") else ""
        return f"Optimal policies by {' and '.join(as_labels(result.settings['by']))}{assigned}"
    among = result.settings.get("among")
    return f"Optimal policy among {_levels(among)}" if among else "Optimal policy"


def value_name(result: ResultTables) -> str:
    """What the value measures."""
    if result._split == "player":
        return f"share of the general election won by {result._parts[0]}"
    name = result._kind.value_name
    if isinstance(result.settings["opponent"], list):
        name = name.replace("opponent", "rivals")
    if not result.settings.get("margin"):
        return name
    if not result._kind.is_choice:
        return "mean of margin × rating"
    return f"expected profit per {'choice' if result._kind.compares else 'offer'} (margin × share)"


def headline(result: ResultTables) -> list[str]:
    """The figures to quote, in sentences: what adopting the policy would bring."""
    table = result._debiased()
    policy = "the policies" if result._split else "the policy"
    if result.settings["method"] == "prior":
        return [
            "These draws are from the prior, and owe nothing to the answers.",
            "The posterior columns show what it implies: each draw's best policy, and that policy's value.",
        ]
    if table["estimate"].isna().all():
        return [
            f"There is no value here that allows for {policy} having been chosen on the same answers.",
            f"The value `recommended` below may therefore be too high. {_remedy(result.settings)}.",
        ]
    places = value_places(result, table["se"])
    figures = [
        f"{number(estimate, places)} (95% interval: {number(low, places)}, {number(high, places)})"
        for estimate, low, high in table[["estimate", "low", "high"]].to_numpy()
    ]
    if result._split == "group":
        lines = [f"If each group gets its own policy, the {value_name(result)} is as follows."]
        withheld = table["estimate"].isna().to_numpy()[::2]
        for i, group in enumerate(result._parts):
            found = f"{figures[2 * i]}, a gain of {figures[2 * i + 1]} over the reference"
            lines.append(f"{group}: {'no value can be given; see the warnings' if withheld[i] else found}.")
        if result._is_targeted and table["estimate"].notna().iloc[-1]:
            lead = f"a lead of {figures[-1]} over the best single policy"
            shown = "shows" if table["low"].iloc[-1] > 0 else "does not show"
            lines.append(
                f"Over all groups it is {figures[-2]}, {lead}. The study {shown} that targeting pays."
            )
    else:
        adopted = "If both players adopt their policies" if result._split else "With this policy"
        lines = [
            f"{adopted}, the {value_name(result)} is {figures[0]}.",
            f"That is a gain of {figures[1]} over the reference{'s' if result._split else ''}.",
        ]
    return [*lines, f"These debiased figures allow for {policy} having been chosen on the same answers."]


def debiased_first(table: pd.DataFrame) -> list[str]:
    """The figure to quote for the row that came first, in a sentence, if the table has one."""
    if "debiased" not in table or math.isnan(table["debiased"].iloc[0]):
        return []
    places = decimals(table["delta_se"])
    estimate, low, high = table[DEBIASED_FIGURES].iloc[0]
    ends = f"{100 * table.attrs['prob']:g}% interval: {interval(low, high, places)}"
    return [
        f"Allowing for its having been picked on the same answers, the best one's {table.attrs['value']} is "
        f"{number(estimate, places)} ({ends})."
    ]


def facts(result: ResultTables) -> list[tuple[str, str]]:
    """The study, the model and the question, a line each."""
    settings = result.settings
    study = result._study
    weighted = ", with survey weights" if study["weighted"] else ""
    rescaled = ", rescaled to the clustered covariance" if settings["robust"] else ""
    penalty = settings["penalty"]
    radius = json.loads(result.tree.attrs["question"])["options"]["penalty"].get("radius")
    if radius and "strength" in result.diagnostics:
        penalty += f", reached at strength {result.diagnostics['strength']:.4g}"
    tasks = study["description"] if result._kind.noun else f"{study['tasks']:,} tasks"
    lines = [
        ("Study", f"{tasks} from {study['respondents']:,} respondents{weighted}"),
        ("Model", f"{settings['model']} by {settings['method']}, {settings['draws']:,} draws{rescaled}"),
        ("Delta covariance", result.tree.attrs["covariance"]),
        ("Penalty", penalty),
    ]
    lines += _people_facts(settings.get("game", settings))
    if terms := list(_terms(result)):
        lines.append(("Value for", "; ".join(terms)))
    if result._split == "player":
        chance = result.tree["elections"]["chance"].to_numpy()
        return lines + list(_game_facts(settings["game"], (chance[0].sum(), chance[:, 0].sum())))
    return lines + list(_goal_facts(settings, result._kind.compares))


def value_meanings(result: ResultTables) -> dict[str, str]:
    """What each row of ``summary("value")`` is."""
    if result._split == "player":
        return {
            "optimum": "the value at the equilibrium, which is found afresh for each draw",
            "recommended": "the model's value of the estimated policies, with no allowance for their choice",
            "gain": "the optimum, less the value if both entered their reference",
            "objective": "the optimum, less the first player's penalty, plus the second's",
        }
    return {
        "optimum": "the value of the best policy, which is found afresh for each draw",
        "recommended": "the model's value of the estimated policy, with no allowance for its choice",
        "gain": "the optimum, less the value of the reference",
        "objective": "the optimum, less the penalty",
    }


def _terms(result: ResultTables) -> Iterator[str]:
    """What a reader must know of the value, unless the study has plain pairs or ratings."""
    study = result._study
    kind = result._kind
    opponent = result.settings.get("opponent")
    profiles = 1 + len(opponent) if isinstance(opponent, list) else study["profiles"]
    with_none = result.settings.get("with_none")
    with_none = study["offers_none"] if with_none is None else with_none
    if profiles and result._split != "player" and (profiles > 2 or not kind.is_scalar or with_none):
        among = counted(profiles, "profile") + (' and "none"' if with_none else "")
        yield f"first place among {among}" if kind.is_ranking else f"a choice among {among}"
    if (
        result.design.labelled_by
        and kind.compares
        and result._split != "player"
        and not isinstance(opponent, list)
    ):
        yield f"opponents that have the other levels of {result.design.labelled_by!r}"
    if study["ties"]:
        yield f"a tie counted as half a win (the study has {study['ties']:,})"
    if study["partial"]:
        yield "profiles that show every factor, although the study's tasks hid some"


def _remedy(settings: Mapping[str, Any]) -> str:
    """Where to get a value when the debiased one is NaN."""
    if _is_for_known(settings):
        return "Ask about new respondents for a value to report"
    has_cells = settings.get("game", settings).get("population")
    return "Use `cross_fit` for a value to report" + ", on the cells that have respondents" * bool(has_cells)


def _is_for_known(settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("game", settings).get("respondents") == "known")


def _people_facts(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Whom the value is for, unless it is new respondents like the sample."""
    if population := settings.get("population"):
        yield "Population", f"{counted(population['cells'], 'cell')} of {', '.join(population['columns'])}"
    if _is_for_known(settings):
        yield "Respondents", "the study's own, each with their own posterior draws"


def _goal_facts(settings: Mapping[str, Any], compares: bool) -> Iterator[tuple[str, str]]:
    """What a lone policy meets, and what binds it."""
    opponent = settings["opponent"]
    if isinstance(opponent, list):
        for name, product in zip(settings["opponent_names"], opponent, strict=True):
            yield f"Rival {name}", _levels(product)
    elif compares:
        yield "Opponent", f"{_levels(opponent)}; otherwise the design" if opponent else "the design"
    if settings["with_none"] is False:
        yield "Market", 'without "none"'
    elif isinstance(settings["with_none"], Mapping):
        yield "Status quo", _levels(settings["with_none"])
    if margin := settings["margin"]:
        base = [f"base {margin['base']:,.10g}"] if margin["base"] else []
        yield "Margin", "; ".join([*base, *_amounts(margin["amounts"])])
    if budget := settings["budget"]:
        yield (
            "Budget",
            "; ".join([f"at most {budget['at_most']:,.10g} on average", *_amounts(budget["amounts"])]),
        )
    if settings["allow"]:
        yield "Allowed", _levels(settings["allow"])
    if settings["forbid"]:
        yield "Forbidden", _rules(settings["forbid"])
    if settings["reference"]:
        yield "Reference", f"{_levels(settings['reference'])}; otherwise the design"
    if settings["among"]:
        yield "Among", _levels(settings["among"])


def _amounts(amounts: Mapping[str, Any]) -> Iterator[str]:
    for factor, given in amounts.items():
        if isinstance(given, Mapping):
            yield f"{factor}: {', '.join(f'{label} ({amount:,.10g})' for label, amount in given.items())}"
        else:
            yield f"{factor}: {given:,.10g} per unit"


def _rules(forbid: list[Mapping[str, Any]]) -> str:
    return "; ".join(
        " with ".join(f"{f}: {_weights(labels)}" for f, labels in rule.items()) for rule in forbid
    )


def _game_facts(game: Mapping[str, Any], nominated: tuple[float, float]) -> Iterator[tuple[str, str]]:
    for player, chance in zip((game["first"], game["second"]), nominated, strict=True):
        primary = player["primary"]
        parts = [f"enters {_levels(player['allow'])}"] if player["allow"] else []
        parts += [f"never {_rules([rule])}" for rule in player.get("forbid") or ()]
        if primary is None:
            parts.append("no primary")
        else:
            turnout = primary["turnout"]
            parts.append("open primary" if turnout is None else f"primary among {_weights(turnout)}")
            parts += [f"{k} {primary[k]:g}" for k in ("rivals", "rounds", "decisiveness") if primary[k] != 1]
            parts += [f"field {_levels(primary['field'])}"] if primary["field"] else []
            parts.append(f"its entrant is nominated {chance:.1%} of the time")
        yield player["name"], "; ".join(parts)
    if game["voters"] is not None:
        usual = f"in the {'population' if game.get('population') else 'sample'}'s shares"
        shares = usual if game["shares"] is None else f"in shares {_weights(game['shares'])}"
        who = "everybody" if game["turnout"] is None else _weights(game["turnout"])
        yield "Voters", f"by {game['voters']}, {shares}; general election among {who}"


def _weights(weights: Any) -> str:
    if isinstance(weights, float):
        return f"{weights:.10g}"
    if not isinstance(weights, Mapping):
        return " or ".join(map(str, weights)) if isinstance(weights, list) else str(weights)
    return ", ".join(label if w == 1 else f"{label} ({w:.3g})" for label, w in weights.items())


def _levels(table: Mapping[str, Any]) -> str:
    return "; ".join(
        f"{factor}: {_weights(levels)}" for factor, levels in table.items() if levels is not None
    )
