"""The design of a labelled study: the levels that each label has, and how often."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayespolicy._errors import listing
from bayespolicy.data.blocks import Table, components
from bayespolicy.data.design import Design, narrowed, space_of
from bayespolicy.data.log import Log
from bayespolicy.readers.inferring.assignment import settle, warn_of_rare_levels, without_copies
from bayespolicy.readers.inferring.evidence import ALPHA, Evidence, associated, looks_uniform


def settle_labelled(
    design: Design,
    evidence: Evidence,
    codes: np.ndarray,
    applies: np.ndarray,
    measured: Sequence[bool],
    log: Log,
    *,
    given: bool,
) -> Design:
    """As `settle`. `codes` and `applies` are ``[task, alternative, factor]``.

    `measured` factors have values between their levels. Those that depend on the label get the shares
    that each label shows, unless the design states them.
    """
    space = space_of(design)
    label = space.label
    assert label is not None
    others = [f for f in range(len(design.factors)) if f != label]
    differing = [
        f for f in others if evidence.fixed_tasks and _has_ranges(design, evidence.table([label, f]), f)
    ]
    evidence = without_copies(design, evidence, log)
    real = codes[..., label] >= 0
    labels = evidence.levels[label]
    differing += [
        f for f in others if associated(labels, evidence.levels[f], ALPHA) or not applies[real, f].all()
    ]
    differing += space.labels_own
    ties: list[Any] = [block.factors for block in space.blocks]
    # A restriction within one label shows only among its profiles. Measured values leave gaps by chance.
    for code in np.unique(labels) if differing else ():
        own = [
            np.where(skip, -1, x)[labels == code, None]
            for x, skip in zip(evidence.levels, measured, strict=True)
        ]
        rules = Evidence(own, design.sizes, np.arange(len(own[0]))).empty_pairs(
            space.rules, ALPHA / len(space.applies)
        )
        ties += [rule for rule in rules if label not in rule and set(rule) & set(differing)]
    groups = [group for group in components(len(design.factors), ties) if set(group) & set(differing)]
    for f in {label}.union(*groups) - space.declared:
        if design.factors[f] not in design.numeric:
            warn_of_rare_levels(design, f, evidence.table([f]), log)

    counts = np.bincount(codes[real, label], minlength=design.sizes[label])
    all_meet = np.bincount(real.sum(axis=1)).argmax() == np.count_nonzero(counts)
    shares = counts.clip(max=1) if all_meet or looks_uniform(np.bincount(labels)) else counts
    shares = space.assigned.shares if label in space.declared else shares / shares.sum()
    tables = space.named(Table((label,), np.arange(len(shares))[:, None], shares))
    for group in groups:
        combinations, chances = [], []
        for code in np.flatnonzero(shares):
            whole = (codes[..., label] == code) & ((codes >= 0) | ~applies)[..., group].all(axis=-1)
            cells, seen = np.unique(codes[whole][:, group], axis=0, return_counts=True)
            counted = np.column_stack([evidence.levels[f][labels == code] for f in group])
            if looks_uniform(np.unique(counted, axis=0, return_counts=True)[1]):
                seen = np.ones_like(seen)
            if set(group) <= space.declared & set(space.labels_own) or not len(cells):
                block = space.block_of(group[0])
                cells, seen = block.cells, space.assigned.cells[code, block.span]
            combinations.append(np.insert(cells, 0, code, axis=1))
            chances.append(shares[code] * seen / seen.sum())
        tables |= space.named(Table((label, *group), np.vstack(combinations), np.concatenate(chances)))
        log.note(f"Each label has its own levels of {listing(design.factors[f] for f in group)}.")

    forbid = list(design.forbid)
    if shared := [f for f in others if not any(f in group for group in groups)]:
        rest = settle(narrowed(design, shared), evidence.of_factors(shared), log, given=given)
        tables |= rest.probabilities
        forbid += [rule for rule in rest.forbid if rule not in forbid]
    settled = Design(design.levels, tables, forbid, space.labelled_values, design.labelled_by)
    both = zip(space_of(settled).assigned, space.assigned, strict=True)
    return design if all(new.shape == old.shape and np.allclose(new, old) for new, old in both) else settled


def _has_ranges(design: Design, counts: np.ndarray, factor: int) -> bool:
    """Whether ``[label, level]`` counts, too few for a test, show that a label was meant to lack a level.

    A fixed design balances the levels that a label has. Numbers need not, since any can still be asked about.
    """
    lacking = [own[own > 0] for own in counts[:, counts.any(axis=0)] if own.any() and not own.all()]
    return any(design.factors[factor] in design.numeric or np.ptp(own) <= 1 < own.min() for own in lacking)
