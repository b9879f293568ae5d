"""Results to show. They share their shapes with the demo, so its compiled code serves them too."""

import json
from functools import cache

import bayespolicy as bp

DRAWS = 40
HOSTILE = {"Mayor": "<script>alert(1)</script>", "Senator": "$5 to $10", "Governor": r"=1+1 \frac{ _ ^"}


@cache
def fitted():
    return bp.fit(bp.datasets.candidates(), bp.models.Logit(groups="voter"), draws=DRAWS)


@cache
def plain():
    return bp.optimize(fitted())


@cache
def grouped():
    return bp.optimize(fitted(), by="voter")


@cache
def game():
    players = [
        bp.Player(f"{side} party", allow={"party": [side]}, primary=bp.Primary({side: 1}))
        for side in ("Blue", "Red")
    ]
    return bp.minimax(fitted(), bp.Game(*players, voters="voter"))


def altered(result, warnings=None, labels=None, **diagnostics):
    """A copy with other warnings, labels or diagnostics."""
    tree = result.tree.copy()
    tree.attrs["diagnostics"] = json.dumps({**result.diagnostics, **diagnostics})
    tree.attrs["warnings"] = json.dumps(warnings or [])
    for old, new in (labels or {}).items():
        for name in ("design", "diagnostics"):
            tree.attrs[name] = tree.attrs[name].replace(json.dumps(old), json.dumps(new))
    return bp.Result(tree)
