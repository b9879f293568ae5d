"""A program on tasks that the study showed, but that are not of its usual form."""

from dataclasses import replace

from bayespolicy._arrays import take
from bayespolicy._errors import WarningRecord
from bayespolicy.data.outcomes import kind_of
from bayespolicy.data.tasks import usual_layout
from bayespolicy.inference.fit import Fit
from bayespolicy.programs.program import Program
from bayespolicy.programs.structure import Structure, find_structure


def as_shown(fit: Fit, size: int | None, none: bool) -> Program | None:
    """The program on the usual one of the study's tasks with so many products (or any number), if any."""
    tasks = fit.data.tasks
    sizes = (tasks.available & ~tasks.is_none).sum(axis=1)
    rows = ((tasks.available & tasks.is_none).any(axis=1) == none) & (size is None or sizes == size)
    if not rows.any():
        return None
    program = fit._program
    layout = usual_layout(take(tasks, rows))
    whole = len(layout) == program.study_outcome.alternatives
    return replace(program, layout=layout, outcome=program.study_outcome if whole else kind_of(len(layout)))


def structure_of(fit: Fit, program: Program) -> Structure:
    """What is known of a fit's program, when it is run on tasks of some form."""
    usual = program.layout == fit._program.layout
    return (
        fit._structure
        if usual
        else find_structure(replace(program, withheld=()), fit.data, fit._some_draws(8))
    )


def layout_warnings(program: Program, size: int) -> list[WarningRecord]:
    """For `size` products. Any program has a utility where one meets "none", so finding one says nothing."""
    if size == 1 or program.layout.count(False) > 1 or program.model.vetted:
        return []
    text = (
        "The study's usual task sets one product against 'none', so the program does not say how products "
        "take share from one another. They are taken to compete as in a logit, with their log odds against "
        "'none' as utilities. If the program is not a logit, ask about one product at a time."
    )
    return [WarningRecord("logit_assumed", text)]
