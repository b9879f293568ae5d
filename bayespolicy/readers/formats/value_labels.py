"""What value labels say about a column: whether it holds categories, and which codes are no answer."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy.data.labels import label_of
from bayespolicy.readers.column import Column
from bayespolicy.readers.formats.opened import Opened

# Both are matched in lower case, without accents or apostrophes.
_NEVER_AN_ANSWER = re.compile(
    r"\b(do(es)? ?no?t know|dk|dkna|refus(ed|al|e|es|a)?\W*($|to\b|de\b)|declined?\W*($|to\b)"
    r"|(no|not|didnt|did not|dont want to|wont) (answer(ed)?|respon(d|se)|reply|asked|stated|say)"
    r"|(prefer|rather) not|not (applicable|available|ascertained)|does ?no?t apply|inap(plicable)?"
    r"|unanswered|non.?response|skipped|missing|^n/?a$|^unknown$"
    r"|wei(ss|s) (ich )?nicht|keine angabe|verweigert|ne sai[st] pas|nsp|sans reponse|non.reponse"
    r"|no (sabe|se|contesta|responde)|ns/nc|nao (sabe|sei|respondeu?)|non (sa|so|risponde)"
    r"|weet (ik |het )?niet|geen antwoord|vet (ej|inte|ikke)|ved ikke|nie wiem|не знаю|затрудняюсь)\b"
    r"|[わ分]か?らない|無回答|答えたくない|不知道|拒绝回答|拒答|모름|모르겠|무응답"
)
_NO_ANSWER_AT_AN_END = re.compile(  # in the middle of a scale, they are its neutral point
    r"\b(not sure|unsure|undecided|no opinion|can ?no?t (choose|say|decide)|hard to say|never heard)\b"
)
_QUANTITY = re.compile(r"\d|[+<>≥≤]|\b(more|less|fewer|over|under|older|younger|above|below|top|bottom)\b")
_USUAL_CODE = re.compile(r"-\d+|[89]|9+\d|7{2,}|8{2,}|6{2,}")  # for no answer


def labelled_table(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> Opened:
    """A table of which some columns have value labels."""
    details = {i: partial(_with_value_labels, labels[name]) for i, name in enumerate(frame) if name in labels}
    return Opened(frame, details=details)


def _with_value_labels(value_labels: Mapping[Any, str], column: Column) -> Column:
    """A column of codes under their labels. It holds categories, unless only some numbers have a label."""
    named = {label_of(code): label_of(text) for code, text in value_labels.items()}
    if not named.keys() & set(column.labels):
        return column
    column = column.sorted()
    codes = list(column.labels)
    labels = [named.get(code) or code for code in codes]
    times = Counter(labels)  # two numbers under one label must stay apart, or a rating would change
    labels = [x if times[x] == 1 else f"{x} ({code})" for x, code in zip(labels, codes, strict=True)]
    if column.values is None:
        return replace(column, ordered=True).relabel(labels)

    values = column.values
    words = [_simplified(named.get(code, "")) for code in codes]
    has_label = np.array([bool(word) for word in words])
    could_be_code = has_label & [
        bool(_USUAL_CODE.fullmatch(code))
        and not _QUANTITY.search(word.removeprefix(code))
        and not (code.startswith("-") and code[1:] in named and "-1" not in named)  # a scale's other end
        for code, word in zip(codes, words, strict=True)
    ]
    no_answer = _named_as_no_answer(values, words)
    no_answer |= _apart(values, could_be_code, no_answer, steps=2)
    unclear = _apart(values, could_be_code, no_answer, steps=1) | _beyond_scale(has_label, could_be_code)
    return replace(
        column,
        ordered=_are_categories(has_label[~no_answer]),
        non_answers=frozenset(np.array(labels)[no_answer].tolist()),
        beyond_scale=frozenset(np.array(labels)[unclear & ~no_answer].tolist()),
    ).relabel(labels)


def _simplified(label: str) -> str:
    letters = unicodedata.normalize("NFKD", label.casefold().replace("´", "'"))
    return unicodedata.normalize("NFC", re.sub(r"[\u0300-\u036f'’`]", "", letters)).replace("_", " ")


def _named_as_no_answer(values: np.ndarray, words: list[str]) -> np.ndarray:
    """Of some values in rising order, those whose labels say that they are no answer."""
    found = np.array([bool(_NEVER_AN_ANSWER.search(word)) for word in words])
    vague = np.array([bool(_NO_ANSWER_AT_AN_END.search(word)) for word in words])
    scale = values[~found & ~vague]
    if len(scale):
        found |= vague & ((values < scale[0]) | (values > scale[-1]))
    return found


def _apart(values: np.ndarray, could_be_code: np.ndarray, known: np.ndarray, steps: int) -> np.ndarray:
    """The usual codes that a gap of more than some steps parts from the scale. This needs no language."""
    found = np.zeros(len(values), dtype=bool)
    scale = values[~known & ~could_be_code]
    if len(scale) > 2:
        kept = np.flatnonzero(~known)
        gaps = np.diff(values[kept], prepend=values[kept[0]]) > steps * np.diff(scale).max()
        run = np.cumsum(gaps)
        found[kept] = ~np.isin(run, run[~could_be_code[kept]])
    return found


def _beyond_scale(has_label: np.ndarray, could_be_code: np.ndarray) -> np.ndarray:
    """In a scale that is labelled at its ends only, the usual codes that follow its upper end."""
    bare = np.flatnonzero(~has_label)
    if not len(bare):
        return np.zeros(len(has_label), dtype=bool)
    end = bare[-1] + 1 if has_label[0] else bare[-1]
    return could_be_code & (np.arange(len(has_label)) > end)


def _are_categories(has_label: np.ndarray) -> bool:
    """Whether all values have a label, but for a stray code or two beyond those that do."""
    labelled = np.flatnonzero(has_label)
    return bool(2 * len(labelled) > len(has_label) and has_label[labelled[0] : labelled[-1]].all())
