"""A command's settings: those of a study file, overridden by flags."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w

from bayespolicy._errors import InputError, require_choice
from bayespolicy.cli.options import COMMANDS, CONSTANTS, INPUTS, KEYS, names_in
from bayespolicy.cli.study_file import path_of, read_study_file, with_paths

_ALTERNATIVES = {"strength": "radius", "radius": "strength"}  # a flag for one replaces the file's other


@dataclass(frozen=True)
class Study:
    """The settings that a command uses, and the study file's others, which serve other commands."""

    command: str
    settings: Mapping[str, Any]
    others: Mapping[str, Any]
    listed_ids: dict[str, int] = field(default_factory=dict)  # by column of `where`, once the table is read

    @classmethod
    def of(cls, command: str, file: str | None, flags: Mapping[str, Any]) -> "Study":
        """Read FILE if it is a study file, and lay the flags over it."""
        written = {} if file is None else _written(command, file)
        for name in flags.keys() & _ALTERNATIVES.keys():
            written.pop(_ALTERNATIVES[name], None)
            if flags[name] != "auto":  # the file's folds served only the strength that the flag replaces
                written.pop("folds", None)
        merged = {**written, **flags}
        for name in flags.keys() & written.keys() & CONSTANTS.keys():
            if not flags[name]["amounts"]:  # only `base` or `at_most` is given anew
                merged[name] = {**flags[name], "amounts": written[name].get("amounts", {})}
        if isinstance(merged.get("by"), list) and len(merged["by"]) == 1:
            (merged["by"],) = merged["by"]
        used = {"source", *COMMANDS[command].settings}
        if command == "effects":
            used -= _unused_by_effects(merged, flags)
        for name in merged.keys() & used:
            if KEYS[name].choices:
                merged[name] = merged[name].lower()
                require_choice(name, merged[name], KEYS[name].choices)
        settings = {name: value for name, value in merged.items() if name in used}
        return cls(command, settings, {name: merged[name] for name in merged if name not in used})

    def __contains__(self, name: str) -> bool:
        return name in self.settings

    def get(self, name: str, default: Any = None) -> Any:
        """One setting."""
        return self.settings.get(name, default)

    def listed(self, name: str) -> list[Any]:
        """One that may be a single value or a list of them."""
        value = self.get(name, [])
        return value if isinstance(value, list) else [value]

    def given(self, names: Iterable[str]) -> dict[str, Any]:
        """Those of some settings that have a value, so that the others keep Python's defaults."""
        return {name: self.settings[name] for name in names if name in self}

    def require(self, *names: str) -> None:
        """Refuse to go on without some settings."""
        for name in (name for name in names if name not in self):
            raise InputError(f"`{self.command}` needs --{name}. See `bayespolicy {self.command} --help`.")

    @property
    def asked_about(self) -> list[str]:
        """The covariates, or discrete sites, that the question names."""
        names = [*self.listed("by"), *self.get("among", ()), self.get("game", {}).get("voters")]
        each = ["respondent"] * (self.command in ("utilities", "check"))
        return [name for name in names if name not in (None, *each)]

    @cached_property
    def waves(self) -> list["Study"]:
        """Those to combine with it. One that has no study file is read as this one is."""
        waves = []
        for file in map(str, self.listed("combine")):
            wave = Study.of("check", file, {})
            if "combine" in wave:
                raise InputError(
                    f"{file!r} combines waves too. List them all in the first study's `combine`."
                )
            waves.append(
                wave if _is_study_file(file) else replace(self, settings={**self.settings, "source": file})
            )
        return waves

    @property
    def inputs(self) -> list[str]:
        """The files that may be read."""
        given = (x for study in (self, *self.waves) for name in INPUTS for x in study.listed(name))
        return [value for value in given if isinstance(value, str)]

    def as_toml(self) -> str:
        """A study file that repeats the run. It gets passed on, so it has no folder, id or typed text."""
        from bayespolicy.readers.missing import shareable

        kept = self.given(name for name in KEYS if name not in ("fit", *names_in("output")))
        for name, count in self.listed_ids.items():
            kept["where"] = kept["where"] | {name: f"{count} ids, which this file leaves out"}
        if "missing" in kept:
            kept["missing"] = shareable(kept["missing"])
        return tomli_w.dumps(with_paths(kept, lambda file: Path(file).name))


def _is_study_file(file: str) -> bool:
    return file.lower().endswith(".toml")


def _written(command: str, file: str) -> dict[str, Any]:
    """The settings that FILE gives."""
    if file.lower().endswith(".nc") and command != "report":
        raise InputError(f"{file!r} is no table. Give the study's table or study file, and a fit in --fit.")
    if not _is_study_file(file):
        return {"source": file}
    written = read_study_file(path_of(file))
    if "source" not in written and command != "questionnaire":
        raise InputError(f'{file!r} names no table. Add a line such as source = "survey.csv" at its top.')
    if command != "report":
        return written
    if "out" not in written:
        raise InputError(f"{file!r} has no `out`, so its result is unknown. Give the result.nc.")
    return {"source": written["out"], "quiet": written.get("quiet", False)}


def _unused_by_effects(merged: dict[str, Any], flags: Collection[str]) -> set[str]:
    """Settle `fitted`, and give the settings that it rules out. A study file's model does not set it."""
    of_model = {*names_in("model", "fitting"), "distribution", "population", "respondents"}
    asked = sorted(of_model.intersection(flags))
    if asked and merged.get("fitted") is False and "fitted" in flags:
        raise InputError(f"--{asked[0]} is for a model's effects. Leave it out, or --no-fitted.")
    merged["fitted"] = bool(asked) or merged.get("fitted", "distribution" in merged or "population" in merged)
    return {"reliability", "amie"}.difference(flags) if merged["fitted"] else of_model
