"""The arguments that all readers share, checked once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from bayespolicy._errors import InputError, listing, quoted
from bayespolicy.data import limits
from bayespolicy.data.design import Design, revised, space_of
from bayespolicy.data.labels import as_list, fold
from bayespolicy.data.log import Log, Private
from bayespolicy.data.numeric import Given, checked_numeric
from bayespolicy.readers.coding import OutcomeCoding
from bayespolicy.readers.column import Column
from bayespolicy.readers.missing import MissingCodes, shareable
from bayespolicy.readers.table import Table, cell_labels, open_table, unset, without_repeated_headers

Grid: TypeAlias = Sequence[Sequence[str]]  # [task][side]: the names of columns

_ROLES = ("respondent", "task", "profile", "weights", "randomised")
_SETTINGS = ("coding", "tie", "none", "encoding", "dual_response", "dummies", "labels", "available")
_FORMS = {
    "factors": "{factor: [its column for each side]}",
    "responses": "{name: [its column for each side]}",
    "dummies": "{factor: [columns]}",
    "dual_response": "{column: the answer that declines}",
}


@dataclass(frozen=True)
class Request:
    """What a reader was asked, under the arguments' names, and its record of what it did."""

    roles: dict[str, str]  # the arguments that each name one column: `Conjoint.columns`
    factors: list[str] | None  # their columns, in the design's order where there is one
    covariates: dict[str, list[str]]  # with the categories that are declared for each, if any
    numeric: Given  # with those of the design
    design: Design | None  # with those of `numeric`
    coding: OutcomeCoding
    missing: MissingCodes
    dummies: dict[str, list[str]]
    dual_response: dict[str, list[str]]  # by column, the answers that decline
    label: str | None  # the factor that names the alternatives, if `labels` or the design says so
    given: Mapping[str, Any]  # all the arguments, as they came
    log: Log = field(default_factory=Log)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """From a reader's arguments, by name."""
        factors = None if arguments["factors"] is None else column_names(arguments["factors"], "factors")
        dummies = {f: column_names(x, "dummies") for f, x in by_name(arguments["dummies"], "dummies").items()}
        label = _label_name(arguments["labels"], arguments["design"], "profile" in arguments)
        if factors and label in getattr(arguments["design"], "factors", ()):
            factors = list(dict.fromkeys([*factors, str(label)]))
        return cls(
            {role: column_name(arguments[role], role) for role in _ROLES if arguments.get(role) is not None},
            _checked_factors(factors, dummies, arguments["design"]),
            _covariates(arguments["covariates"]),
            *_numeric_factors(arguments["numeric"], arguments["design"]),
            OutcomeCoding(arguments["coding"], arguments["tie"]),
            MissingCodes(arguments["missing"]),
            dummies,
            {
                name: cell_labels(x)
                for name, x in by_name(arguments["dual_response"], "dual_response").items()
            },
            label,
            dict(arguments),
        )

    @property
    def stated_factors(self) -> list[str]:
        """The columns that `numeric` and `dummies` show to be factors."""
        return _columns_of(list(self.numeric), self.dummies)

    def with_outcome(self, name: str) -> "Request":
        """The request, once one column is known to hold the outcome."""
        return replace(self, roles={"outcome": name, **self.roles})

    def table(self, **lists: Sequence[str]) -> Table:
        """The source's rows that meet `where`. `lists` are the columns that other arguments name."""
        lists["dual_response"] = list(self.dual_response)
        wanted = [*self.roles.values(), *self.covariates, *chain(*lists.values())]
        table = open_table(self.given["source"], wanted, self.log, self.given["encoding"])
        table.require_distinct(self.roles, **lists)
        ids = [self.roles[role] for role in ("respondent", "task", "profile") if role in self.roles]
        table = without_repeated_headers(table, self.log).with_ids(ids)
        table = table.where(self.given["where"], self.log, self.roles.get("respondent"))
        self.note_settings()
        return table

    def described(self, table: Table, name: str, columns: Grid) -> Column:
        """``[task, side, row]``: a factor or a response, without its codes for an empty cell."""
        return table.mapped(lambda column: self.missing.emptied(column, name)).grid(name, columns)

    def answered(self, table: Table, columns: Grid, coding: str | None) -> Column:
        """``[task, side, row]``: answers, without their codes for an empty cell."""
        emptied = table.mapped(lambda column: self.missing.emptied_outcome(column, coding))
        return emptied.grid(columns[0][0], columns)

    def second_answers(self, table: Table, tasks: int = 1) -> Column | None:
        """``[task, 1, row]``: the columns of `dual_response`, in a table with some `tasks` in each row."""
        columns = second_columns(self.dual_response, tasks)
        return self.answered(table, columns, "choice") if columns else None

    def require_missing_among(self, names: Sequence[str]) -> None:
        """Refuse a name in `missing` that is neither one of these, nor a covariate or a second answer."""
        self.missing.require_among([*names, *self.covariates, *self.dual_response])

    def note_settings(self) -> None:
        """Record the arguments that say how to read the answers, less those left out."""
        if stated := [
            f"{name}={self.given[name]!r}" for name in _SETTINGS if not unset(self.given.get(name))
        ]:
            self.log.note(f"Read with {', '.join(stated)}.")
        if not unset(codes := self.given["missing"]):
            self.log.note("Read with missing=", Private(repr(codes), repr(shareable(codes))), ".")


def column_name(value: object, what: str) -> str:
    """An argument that names one column."""
    if not isinstance(value, str | int | np.integer) or isinstance(value, bool):
        raise InputError(f"`{what}` must be the name of one column, not {quoted(value)}.")
    return str(value)


def column_names(value: object, what: str) -> list[str]:
    """An argument that names any number of columns."""
    if isinstance(value, Mapping):
        raise InputError(f"`{what}` must be a list of column names. Levels are declared with `design`.")
    names = [column_name(name, what) for name in ([] if value is None else as_list(value))]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"`{what}` lists {listing(twice)} twice. List each column once.")
    return names


def in_order(value: object, what: str) -> list[Any]:
    """An argument whose order tells sides or tasks apart."""
    if isinstance(value, Mapping | set | frozenset):
        raise InputError(
            f"The order of `{what}` matters, and a {type(value).__name__} has none. Give a list."
        )
    return as_list(value)


def column_groups(groups: object, what: str) -> list[list[str]]:
    """An argument that names some columns for each task. An empty name leaves its task without any."""
    named = [list(filter(None, column_names(in_order(x, what), what))) for x in in_order(groups, what)]
    if not column_names(list(chain(*named)), what):  # which refuses a column that is named twice
        raise InputError(f"`{what}` names no column. List them in task order.")
    return named


def column_grid(groups: object, what: str, tasks: int, width: int) -> Grid:
    """An argument that names a column for each side of each task. None becomes an empty name."""
    grid = [
        ["" if name is None else column_name(name, what) for name in in_order(group, what)]
        for group in in_order(groups, what)
    ]
    if list(map(len, grid)) != [width] * tasks:
        each = f", in a list for each of the {tasks} tasks" * (tasks > 1)
        raise InputError(
            f"`{what}` needs one column for each of {width} sides{each}. List them all in order, with None "
            "where it does not apply."
        )
    return grid


def by_name(given: object, what: str) -> dict[str, Any]:
    """An argument that gives something for each of some names."""
    table = {} if given is None else given
    if not isinstance(table, Mapping) or not all(map(as_list, table.values())):
        raise InputError(f"`{what}` must be {_FORMS[what]}, not {quoted(given)}.")
    return {str(name): value for name, value in table.items()}


def column_grids(given: object, what: str, tasks: int, width: int) -> dict[str, Grid]:
    """An argument that gives a `column_grid` for each of some names."""
    return {
        name: column_grid(x, f"{what}[{name!r}]", tasks, width) for name, x in by_name(given, what).items()
    }


def second_columns(dual_response: Mapping[str, Any], tasks: int) -> Grid:
    """The column of each task's second answer, if there are any."""
    if len(dual_response) not in (0, tasks):
        need = (
            f"needs a column for each of the {tasks} tasks, in order" if tasks > 1 else "must name one column"
        )
        raise InputError(f"`dual_response` {need}.")
    return [[name] for name in dual_response]


def names_in(grids: Iterable[Grid]) -> list[str]:
    """All the columns of some grids."""
    return [name for grid in grids for name in chain(*grid) if name]


def _label_name(labels: Any, design: Any, is_long: bool) -> str | None:
    declared = getattr(design, "labelled_by", None)
    if isinstance(labels, Mapping) and len(labels) == 1 and not is_long:
        (labels,) = labels
    if not isinstance(labels, str | None) and labels is not False:
        form = "the name of a column" if is_long else "{factor: [a name for each side]}"
        raise InputError(f"`labels` must be {form}, not {quoted(labels)}.")
    if declared is not None and labels not in (None, declared):
        raise InputError(f"`design` is labelled by {declared!r}, but `labels` says otherwise. Leave it out.")
    return labels or declared


def _columns_of(factors: list[str], dummies: Mapping[str, list[str]]) -> list[str]:
    """The columns of some factors, and then any other dummies."""
    return list(dict.fromkeys(x for factor in [*factors, *dummies] for x in dummies.get(factor, [factor])))


def _covariates(given: object) -> dict[str, list[str]]:
    if not isinstance(given, Mapping):
        return {name: [] for name in column_names(given, "covariates")}
    declared = {column_name(k, "covariates"): [] if x is None else cell_labels(x) for k, x in given.items()}
    for name, labels in declared.items():
        if "" in labels or len(set(map(fold, labels))) < len(labels):
            raise InputError(f"`covariates` must list each category of {name!r} once, and no empty one.")
    return declared


def _checked_factors(
    factors: list[str] | None, dummies: Mapping[str, list[str]], design: object
) -> list[str] | None:
    """The columns to read, if the user has said which: in the design's order where there is one."""
    column_names(list(chain(*dummies.values())), "dummies")  # refuses a column that is named twice
    if design is not None and not isinstance(design, Design):
        raise InputError(
            f"`design` must be a Design, not {type(design).__name__}. Make one with `bp.Design`."
        )
    if factors is not None and not factors:
        raise InputError("`factors` is empty. Name at least one.")
    if design is None:
        limits.enforce("Factors", len(factors or ()), limits.FACTORS, "Name fewer in `factors`.")
        return factors and _columns_of(factors, dummies)
    declared = [x for factor in design.factors for x in dummies.get(factor, [factor])]
    if odd := sorted(set(_columns_of(factors or declared, dummies)) ^ set(declared)):
        raise InputError(f"`factors` and `design` disagree about {listing(odd)}. Name the same in both.")
    return declared


def _numeric_factors(numeric: Any, design: Design | None) -> tuple[Given, Design | None]:
    """The factors that `numeric` or the design has as numbers, and the design with them all."""
    given = checked_numeric(numeric, None if design is None else design.factors)
    if design is None:
        return given, None
    declared = space_of(design).labelled_values
    for factor, values in declared.items():
        if clash := [x for x, value in values.items() if given.get(factor, {}).get(x, value) != value]:
            raise InputError(
                f"`numeric` and `design` give different values to {listing(clash)} of {factor!r}. Give "
                "them in one place."
            )
    if given.keys() - declared.keys():
        design = revised(design, {**given, **declared})
    return {
        f: {**values, **given.get(f, {})} for f, values in space_of(design).labelled_values.items()
    }, design
