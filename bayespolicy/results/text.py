"""Results and tables of estimates as plain text."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from wcwidth import width as display_width

from bayespolicy._text import paragraphs, printable
from bayespolicy.results import wording
from bayespolicy.results.estimate_table import described_columns
from bayespolicy.results.findings import findings
from bayespolicy.results.formatting import Row, TextTable, decimals, summary_tables, text_tables
from bayespolicy.results.tables import ResultTables

_LABEL_WIDTH = 40  # a longer label gets a line of its own
_MOST_POLICIES = 6
_EFFECTS = {
    "amce": "Average marginal component effects",
    "marginal_means": "Marginal means",
    "amie": "Average marginal interaction effects",
}


def as_text(result: ResultTables, warnings: bool = True) -> str:
    """The value to quote, the question, the tables and the diagnostics. Warnings come last, to be seen."""
    headline = [" ".join(paragraphs(line)) for line in wording.headline(result)]
    blocks = [wording.title(result), "\n".join(headline), "\n".join(_pairs(wording.facts(result)))]
    policies = summary_tables(result, "policy")
    for part, policy in itertools.islice(policies.items(), _MOST_POLICIES):
        blocks.append(_table(f"Policy: {part}" if part else "Policy", policy))
    if len(policies) > _MOST_POLICIES:
        blocks.append(f"... and {len(policies) - _MOST_POLICIES} more policies, which the summary holds.")
    values = _table("", summary_tables(result, "value")[""])
    legend = _pairs(list(wording.value_meanings(result).items()))
    blocks += [f"Value: the {wording.value_name(result)}\n{values}", "\n".join(legend)]
    if result._is_targeted:
        overall = _table("", summary_tables(result, "overall")[""])
        blocks.append(f"All groups together, with no allowance for how the policies were chosen\n{overall}")
    heading = "Diagnostics, for the least reassuring group" if result._split == "group" else "Diagnostics"
    blocks.append("\n".join([heading, *_pairs([(found.topic, found.brief) for found in findings(result)])]))
    if warnings and result.warnings:
        blocks.append("\n".join(f"Warning: {warning}" for warning in result.warnings))
    return printable("\n\n".join(blocks))


def tables_text(*tables: pd.DataFrame) -> str:
    """Tables of effects, of utilities or about a market, each under its title and above any note."""
    blocks = []
    for table in tables:
        for part, text in _texts(table).items():
            blocks.append("\n".join([_title(table, part), *wording.debiased_first(table), _table("", text)]))
        blocks[-1] = "\n".join([blocks[-1], *textwrap.wrap(table.attrs.get("note", ""), 100)])
    return "\n\n".join(blocks)


def _title(table: pd.DataFrame, group: str) -> str:
    facts = table.attrs
    whose = f": {group}" if group else ""
    if facts["quantity"] in _EFFECTS:
        versus = "" if facts.get("versus") is None else f", less {facts['versus']}"
        how = ", from the model" * ("posterior_mean" in table) + _correction(facts.get("reliability"), group)
        return f"{_EFFECTS[facts['quantity']]}{whose}{versus}{how}"
    titles = {
        "price_curve": f"Product {facts.get('product')!r}, by {table.index.names[-1]}",
        "willingness_to_pay": f"Willingness to pay, in units of {facts.get('price')}",
        "elasticities": f"Elasticities of each share, with respect to each product's {facts.get('factor')}",
        "price_equilibrium": "In equilibrium",
        "best_profiles": f"The best profiles, by {facts.get('value')}",
        "best_lines": f"The best lines, by {facts.get('value')}, with each product's own share",
    }
    return f"{titles.get(facts['quantity'], facts['quantity'].capitalize())}{whose}"


def _texts(table: pd.DataFrame) -> dict[str, TextTable]:
    """Its figures, under labels that say what each row is."""
    quantity = table.attrs["quantity"]
    if quantity in _EFFECTS:
        names = {"low": "delta_low", "high": "delta_high"} if "posterior_mean" in table else {}
        return text_tables(table.rename(columns=names), max(decimals(table["se"]), 3))
    errors = table["delta_se"]
    units = [name for name in table.index.names[:-1] if name in ("quantity", "factor")]  # each has its own
    places = errors.groupby(units).transform(decimals) if units else decimals(errors)
    if quantity == "price_curve":
        return text_tables(table.rename(index="{:g}".format, level=-1), places)
    if "probability_best" not in table:
        return text_tables(table, places)
    described = table[described_columns(table)]
    columns, rows = text_tables(table.drop(columns=described.columns), places)[""]
    for i, product in enumerate(described.to_dict("records")):
        rank, place, cells = rows[i]
        if quantity == "best_lines":  # the firm's total is given once
            label = _described(product | {"share": f"{product['share']:.3f}"})
            rows[i] = Row(f"Line {rank}", label, cells if place == "1" else ("",) * len(cells))
        else:
            rows[i] = Row("", f"{place}. {_described(product)}", cells)
    return {"": TextTable(columns, rows)}


def _described(product: Mapping[Any, Any]) -> str:
    return "; ".join(f"{factor}: {level}" for factor, level in product.items() if pd.notna(level))


def _correction(reliability: float | Mapping[str, float] | None, group: str) -> str:
    if reliability is None:
        return ""
    rate = reliability[group] if isinstance(reliability, Mapping) else reliability
    return f", corrected for a reliability of {rate:.3f}"


def _pairs(pairs: Sequence[tuple[str, str]]) -> list[str]:
    width = max(display_width(name) for name, _ in pairs)
    return [f"  {_padded(name, width)}  {text}" for name, text in pairs]


def _table(corner: str, table: TextTable) -> str:
    columns, rows = table
    labels = [("    " if row.heading else "  ") + " ".join(paragraphs(row.label)) for row in rows]
    width = max([12, *(w for w in map(display_width, [corner, *labels]) if w <= _LABEL_WIDTH)])
    widths = [max(map(len, cells)) for cells in zip(columns, *(row.cells for row in rows), strict=True)]

    def line(label: str, cells: Sequence[str]) -> str:
        start = _padded(label, width) if display_width(label) <= width else f"{label}\n{' ' * width}"
        return "  ".join([start, *(cell.rjust(w) for cell, w in zip(cells, widths, strict=True))]).rstrip()

    lines = [line(corner, columns)]
    heading = ""
    for label, row in zip(labels, rows, strict=True):
        if row.heading != heading:
            heading = row.heading
            lines.append("  " + " ".join(paragraphs(heading)))
        lines.append(line(label, row.cells))
    return "\n".join(lines)


def _padded(text: str, width: int) -> str:
    return text + " " * (width - display_width(text))
