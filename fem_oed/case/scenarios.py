"""[scenarios] as versions of a case."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from fem_oed.case.document import validate
from fem_oed.case.folder import Folder
from fem_oed.case.messages import at, quoted
from fem_oed.case.parameters import Parameters, names_in
from fem_oed.case.schema.case import Case
from fem_oed.case.schema.design import Scenario
from fem_oed.case.settings import apply_settings, key_parts
from fem_oed.case.tables.scenarios import read_scenarios
from fem_oed.operators.problem import Problem
from fem_oed.operators.scenarios import Scenarios
from fem_oed.runtime.errors import InputError

_NOISE_KEYS = {"noise_std", "noise_relative", "bias_std", "bias_time"}  # of [sensors]
_UNCERTAIN = ("background", "model_error", "unknowns", "site_effects")
_VARIED = ("parameters", "model", "flow", "truth", *_UNCERTAIN)
_SHARED = {"mesh": "the mesh", "time": "the times", "sensors": "the sites"}

Builder = Callable[[str, Case, Parameters], Problem]


def _is_table(parts: list[str], value: Any) -> bool:
    """Whether a value is what TOML makes of the rest of a dotted key that has no quotes."""
    if not isinstance(value, dict) or not value:
        return False
    is_inner_table = len(parts) == 2 and parts[0] in ("unknowns", "truth") and parts[1] != "initial"
    return len(parts) == 1 or is_inner_table or all(key.isdecimal() for key in value)


def _flattened(settings: Mapping[str, Any], parameters: Collection[str]) -> dict[str, Any]:
    """The settings by dotted key. A parameter's name stands for its key."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        key = f"parameters.{key}" if key in parameters and not isinstance(value, dict) else key
        with at(f"cannot set {quoted(key)}"):
            is_table = _is_table(key_parts(key), value)
        if is_table:
            inner = {
                f'{key}."{name}"' if "." in name else f"{key}.{name}": own
                for name, own in value.items()
            }
            flat |= _flattened(inner, parameters)
        else:
            flat[key] = value
    return flat


def _check_keys(settings: Mapping[str, Any], case: Case) -> None:
    """Refuse a setting of what all scenarios share."""
    in_design = names_in(case.design.model_dump())
    for key in settings:
        table, *rest = key_parts(key)
        if table == "parameters" and rest and rest[0] in in_design:
            raise InputError(f"cannot set {quoted(key)}, since [design] uses it for all scenarios.")
        if table in _VARIED or table not in Case.model_fields:  # validation names a wrong table
            continue
        if table != "sensors" or not rest or rest[0] not in _NOISE_KEYS:
            raise InputError(
                f"cannot set {quoted(key)}, since all scenarios share "
                f"{_SHARED.get(table, f'[{table}]')}. They may set the parameters, the model, what "
                "is uncertain, and the sensors' noise and bias."
            )


class _Versions(Mapping[str, Problem]):
    """The scenarios' problems. Each is built when it is first asked for, which is collective."""

    def __init__(self, cases: dict[str, tuple[Case, Parameters]], build: Builder) -> None:
        self._cases, self._build = cases, build
        self._built: dict[str, Problem] = {}

    def __getitem__(self, name: str) -> Problem:
        if name not in self._built:
            self._built[name] = self._build(name, *self._cases[name])
        return self._built[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cases)

    def __len__(self) -> int:
        return len(self._cases)


def _entries(case: Case, folder: Folder) -> list[Scenario]:
    assert case.scenarios is not None
    if case.scenarios.file is None:
        return case.scenarios.entries or []
    with at("scenarios.file"):
        # No scenario's saved work depends on the other rows, so the folder is not told of it.
        path = folder.copy().find(case.scenarios.file)
        return read_scenarios(path, folder.comm, case.scenarios.sheet, case.parameters or ())


def scenarios_as_listed(case: Case, folder: Folder) -> list[dict[str, Any]]:
    """Those of a scenarios table, as the key `list` would give them. Collective."""
    if case.scenarios is None or case.scenarios.file is None:
        return []
    return [entry.model_dump(by_alias=True, exclude_none=True) for entry in _entries(case, folder)]


def build_scenarios(
    case: Case, parameters: Parameters, folder: Folder, build: Builder
) -> Scenarios | None:
    """The case's scenarios, validated but not yet built. Collective."""
    if case.scenarios is None:
        return None
    entries, cases = _entries(case, folder), {}
    tables = {key: table for key, table in parameters.tables.items() if key != "scenarios"}
    for entry in entries:
        with at(f"scenario {quoted(entry.name)}"):
            settings = _flattened(entry.settings, parameters)
            _check_keys(settings, case)
            own = validate(changed := apply_settings(tables, settings))
        parameters.note_uses(list(settings.values()))
        cases[entry.name] = own, parameters.varied(own.parameters or {}, changed)
    with at("scenarios"):
        weights = [entry.weight for entry in entries]
        return Scenarios(_Versions(cases, build), weights, case.scenarios.combine)
