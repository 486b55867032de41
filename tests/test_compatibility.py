"""What released programs and stored files rely on. The stored files may grow, never change."""

import dataclasses
import inspect
import json
import pkgutil

import numpy as np
import pytest
import typer
from support import DATA

import fem_oed as oed
from fem_oed import cli
from fem_oed.case.sensor_names import parse_sensors

STORED = DATA / "format1"


def stored(name):
    return json.loads((STORED / name).read_text("utf-8"))


def arguments(function):
    """Positional arguments by place and name, keyword ones by name; `=` marks a default."""
    return [
        f"{place}:" * (p.kind is not p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for place, p in enumerate(inspect.signature(function).parameters.values())
    ]


def surface():
    found = {}
    for name in oed.__all__:
        item = getattr(oed, name)
        if name in ("Design", "Evaluation", "Estimate", "Fit"):
            members = {*dir(item), *(field.name for field in dataclasses.fields(item))}
            found[name] = sorted(member for member in members if not member.startswith("_"))
        else:
            found[name] = [] if name.endswith("Error") else arguments(item)
    for name in (
        "BiLaplacian.matern",
        "Transient.of",
        "Sensors.grouped",
        "Design.save",
        "Estimate.save",
    ):
        owner, method = name.split(".")
        found[name] = arguments(getattr(getattr(oed, owner), method))
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[f"fem-oed {name}"] = [flag for option in command.params for flag in option.opts]
    return found


def test_public_names_arguments_and_flags_are_still_there():
    now, promised = surface(), stored("public.json")
    assert set(now) == set(promised), "a new public name belongs in public.json"
    for name, parts in promised.items():
        # An argument may gain a default.
        assert set(parts) <= {*now[name], *(part.removesuffix("=") for part in now[name])}, name


@pytest.mark.parametrize(
    "address",
    [
        "api.workspace:Workspace",
        "criteria.costs",
        "criteria.propositions",
        "fem.location:locate",
        "operators.model_error:relative_white",
        "report.results:prepare_folder",
        "report.summaries:design",
        "runtime.errors:InputError",
        "runtime.exits:clean_exit",
        "selection.relaxations",
    ],
)
def test_inner_modules_that_the_released_manual_and_demos_name_stay(address):
    assert pkgutil.resolve_name(f"fem_oed.{address}").__doc__


@pytest.fixture(scope="module")
def problem():
    return oed.load_case(STORED / "case.toml")


def test_a_stored_case_gives_its_stored_design(problem):
    old, new = stored("design.json"), oed.place(problem, time_limit=60).record()
    assert old["format"] == 1 and set(old) <= set(new)
    assert new["sensors"] == old["sensors"]
    for key in ("phi", "eig", "phi_strong", "cost", "variance_removed", "target_std_posterior"):
        assert new[key] == pytest.approx(old[key], rel=1e-7)


def test_a_stored_design_opens_and_gives_its_stored_estimate(problem):
    sensors, old = parse_sensors(str(STORED / "design.json"), problem), stored("estimate.json")
    new = oed.assimilate(problem, oed.synthetic_readings(problem, sensors)).record()
    assert set(old) <= set(new)
    for key in ("times", "mean", "std", "cost"):
        assert np.allclose(new[key], old[key], rtol=1e-7)
