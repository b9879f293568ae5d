"""A program on tasks that the study showed, but that are not of its usual form."""

from dataclasses import replace

from bayespolicy._arrays import take
from bayespolicy._errors import WarningRecord
from bayespolicy.data.outcomes import kind_of
from bayespolicy.data.tasks import usual_layout
from bayespolicy.inference.fitted import Fitted
from bayespolicy.programs.program import Program
from bayespolicy.programs.structure import Structure, find_structure


def as_shown(fit: Fitted, size: int | None, none: bool) -> Program | None:
    """The program on the usual one of the study's tasks with so many products (or any number), if any."""
    tasks = fit.data.tasks
    sizes = (tasks.available & ~tasks.is_none).sum(axis=1)
    rows = ((tasks.available & tasks.is_none).any(axis=1) == none) & (size is None or sizes == size)
    if not rows.any():
        return None
    program = fit.program
    layout = usual_layout(take(tasks, rows))
    whole = len(layout) == program.study_outcome.alternatives
    return replace(program, layout=layout, outcome=program.study_outcome if whole else kind_of(len(layout)))


def program_for(fit: Fitted, size: int, none: bool) -> Program:
    """The program on the study's tasks that are most like one of so many products, with or without "none"."""
    program = fit.program
    if none and True not in program.layout:  # only some tasks offered it
        return as_shown(fit, size, True) or as_shown(fit, None, True) or program
    usual = (size, none) == (program.layout.count(False), True in program.layout)
    if usual or program.model.has_one_form:
        return program
    return as_shown(fit, size, none) or program  # it may treat the study's other tasks otherwise


def structure_of(fit: Fitted, program: Program) -> Structure:
    """What is known of a fit's program, when it is run on tasks of some form."""
    usual = program.layout == fit.program.layout
    return (
        fit.structure if usual else find_structure(replace(program, withheld=()), fit.data, fit.some_draws())
    )


def layout_warnings(program: Program, size: int) -> list[WarningRecord]:
    """For `size` products. Any program has a utility where one meets "none", so finding one says nothing."""
    if size == 1 or program.layout.count(False) > 1 or program.model.has_one_form:
        return []
    text = (
        "The study's usual task sets one product against 'none', so the program does not say how products "
        "take share from one another. They are taken to compete as in a logit, with their log odds against "
        "'none' as utilities. If the program is not a logit, ask about one product at a time."
    )
    return [WarningRecord("logit_assumed", text)]
