"""What a design's record says, in sentences: what to do, what it buys, and how sure that is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_oed.report.measures import (
    Measure,
    about,
    intact_value,
    main_error,
    subject,
    target_units,
    target_words,
    unknown_errors,
)
from fem_oed.report.wording import Record, amount, counted, money, number, percent, some_of

HARDLY = 0.02  # an advantage over a typical random design that is too small to matter
_NEARLY = 0.05  # the share by which a smaller design may be worse and still be worth a mention


def noun(record: Record) -> str:
    """What a candidate is called."""
    if record.get("choose_times"):
        return "sample"
    return "candidate" if any("sites" in sensor for sensor in record["sensors"]) else "site"


def bought(record: Record) -> str:
    """What a chosen candidate is called."""
    return "sample" if record.get("choose_times") else "sensor"


def has_costs(record: Record) -> bool:
    """Whether the candidates have prices. Without them each counts as 1."""
    return any(sensor["cost"] not in (None, 1) for sensor in record["sensors"])


def has_gains(record: Record) -> bool:
    """Whether a design's gain curve has all its values. A long record's may have only the last."""
    values = [step["value"] for step in record.get("gain_curve") or ()]
    return bool(values) and None not in values


def ranked(record: Record) -> list[Record]:
    """A design's sensors: those installed, and then the others best first."""
    sensors = {sensor["index"]: sensor for sensor in record["sensors"]}
    return [sensors[step["index"]] for step in record.get("gain_curve") or record["sensors"]]


def has_choice(record: Record) -> bool:
    """Whether anything was chosen: some sensor is new, and some candidate is left out."""
    sensors = record["sensors"]
    return len(sensors) < record["candidates"] and not all(each["fixed"] for each in sensors)


def new_cost(record: Record) -> float:
    """The cost of what is not installed yet."""
    return sum(sensor["cost"] for sensor in record["sensors"] if not sensor.get("fixed"))


def cost(record: Record) -> str:
    """The cost, and the part of it that is still to be spent."""
    total, new = money(record["cost"]), money(new_cost(record))
    return total if new == total else f"{total}, of which {new} is new"


def _places(record: Record, sensors: list[Record]) -> str:
    names = [sensor["name"] for sensor in sensors]
    if record.get("choose_times"):
        sites, _, times = zip(*(name.rpartition("@") for name in names), strict=True)
        order = {site["name"]: site["index"] for each in sensors for site in each["sites"]}
        names = sorted(dict.fromkeys(sites), key=lambda name: order.get(name, 0))
        return f"at {_named(names)}, on {counted(len(set(times)), 'occasion')}"
    return f"at {_named(names)}"


def _named(names: list[str]) -> str:
    """Sites whose names are mere numbers need a noun."""
    numbered = all(name.isdigit() for name in names)
    return f"site{'s' * (len(names) > 1)} " * numbered + some_of(names, 12)


def _steps(record: Record) -> Iterator[str]:
    """What to get, and what to keep."""
    sensors = sorted(record["sensors"], key=lambda sensor: sensor["index"])
    new, kept = ([each for each in sensors if each["fixed"] == fixed] for fixed in (False, True))
    if noun(record) == "candidate":  # bundles, which are known by their names
        for verb, group in (("Use", new), ("Keep", kept)):
            if group:
                yield f"{verb} {some_of([each['name'] for each in group], 12)}."
        sites = {site["index"] for sensor in sensors for site in sensor["sites"]}
        yield f"That gives readings at {counted(len(sites), 'site')}."
        return
    verb, have = ("Take", "fixed") if record.get("choose_times") else ("Install", "installed")
    if noun(record) == "site" and not kept:  # which suits the thinning of a network too
        yield f"Measure {_places(record, new)}."
    elif new:
        things = counted(len(new), "new " * bool(kept) + bought(record))
        yield f"{verb} {things} {_places(record, new)}."
    if kept:
        things = counted(len(kept), f"{have} {bought(record)}").removeprefix("1 ")
        yield f"Keep the {things} {_places(record, kept)}." + " Add no other." * (not new)


def action(record: Record) -> str:
    """What to do, and what that costs."""
    return " ".join(_steps(record)) + f" The cost is {cost(record)}." * has_costs(record)


def benefit(record: Record) -> Iterator[str]:
    """What the readings buy."""
    error, roughly = main_error(record), about(record)
    if error:
        words = f"With the readings, the error of {error.of} falls {error.words(roughly)}."
        if error.installed is not None:
            alone = roughly + amount(error.installed, error.unit)
            words += f" With only what is installed it would be {alone}."
        yield words
    unknowns, target = unknown_errors(record), subject(record)
    if target["kind"] == "unknowns":
        unknowns = [] if error else [each for each in unknowns if each.of in target["names"]]
    elif record["criterion"] == "variance" or record.get("about_target"):
        unknowns = []
    if unknowns:
        changes = [f"of {each.of} {each.words(roughly)}" for each in unknowns]
        yield f"{'They also' if error else 'The readings'} take the error {some_of(changes, 4)}."
    if not (error or unknowns):
        measure = Measure(record)
        yield f"The {measure.name} is {roughly}{measure.text(measure.of(intact_value(record)))}."


def combination(record: Record) -> str | None:
    """How the figures combine the scenarios, if there are several."""
    if (count := len(record.get("scenarios") or ())) < 2:
        return None
    return f"the {'weighted mean' if record['combine'] == 'mean' else 'worst'} of {count} scenarios"


def worst_loss(record: Record) -> str:
    """The figure after the worst loss, and whose loss that is."""
    measure, loss = Measure(record), record["worst_loss"]
    figure = measure.of_entry(loss | {"value": record["value"]})
    return f"{about(record)}{measure.text(figure)}, without {some_of(loss['names'])}"


def goal(record: Record) -> str:
    """The error that was asked for."""
    return amount(record["goal"]["std"], Measure(record).unit, 6)


def demands(record: Record) -> Iterator[str]:
    """The scenarios and the failures that the design is for, and the goal that it meets."""
    if combined := combination(record):
        yield f"The figures are for {combined}."
    if loss := record.get("worst_loss"):
        count = len(loss["names"])
        event = f"one {bought(record)} is" if count == 1 else f"{count} {bought(record)}s are"
        yield (
            f"The design is chosen to do best if any {event} lost. At worst the "
            f"{Measure(record).name} is then {worst_loss(record)}."
        )
    if record.get("goal"):
        proved = record["goal"]["proved_cheapest"]
        proof = "No cheaper design does" if proved else "A cheaper one may exist"
        start = "Even then it" if "worst_loss" in record else "The design"
        yield f"{start} meets the goal, an error of at most {goal(record)}. {proof}."


class Chance(NamedTuple):
    """A design beside random ones that meet the same constraints.

    Attributes:
        own: The design's figure.
        typical: The median of theirs.
        advantage: The share of that by which the design is better; None for a custom score.
        hardly_matters: Whether the two are nearly the same.
    """

    own: float
    typical: float
    advantage: float | None
    hardly_matters: bool


def chance(record: Record) -> Chance | None:
    """None if no random designs were scored, or if they are all this one."""
    drawn, middle = record.get("random_designs"), record.get("typical_design")
    values = drawn["values"] if drawn else [middle["value"]] if middle else []
    if not (values and has_choice(record)):
        return None
    measure = Measure(record)
    own, typical = measure.of(record["value"]), float(np.median(measure.of(np.array(values))))
    advantage = measure.advantage(own, typical)
    is_equal = abs(own - typical) <= 1e-9 * abs(own)
    if is_equal and advantage is not None:
        advantage = 0.0
    return Chance(
        own, typical, advantage, is_equal if advantage is None else abs(advantage) < HARDLY
    )


def margin(measure: Measure, advantage: float) -> str:
    """An advantage, such as "12% less error"."""
    is_less = (advantage >= 0) == measure.is_error
    return f"{percent(abs(advantage))} {'less' if is_less else 'more'} {measure.word}"


def _against_typical(measure: Measure, advantage: float) -> tuple[str, str]:
    """An advantage over chance as a figure, and the words that follow it."""
    if advantage >= 1 and not measure.is_error:
        return f"{number(1 + advantage, 2)} times", "the information of a typical random design"
    share, _, what = margin(measure, advantage).partition("% ")
    return f"{share}%", f"{what} than a typical random design"


def against_chance(record: Record, with_figure: bool = True) -> str | None:
    """How much better than chance the design is, as a phrase."""
    if (found := chance(record)) is None:
        return None
    measure = Measure(record)
    typical = measure.text(found.typical) + " after its worst loss" * ("worst_loss" in record)
    if found.advantage is None:
        own = measure.text(found.own)
        return f"a {measure.name} of {own}, where a typical random design has {typical}"
    if found.advantage:
        words = " ".join(_against_typical(measure, found.advantage))
    else:
        words = f"the same {measure.word} as a typical random design"
    return f"{words} ({typical})" if with_figure else words


def chance_sentence(record: Record) -> str | None:
    """The same as a sentence, which says if the choice hardly matters."""
    if (found := chance(record)) is None:
        return None
    words = f"This design has {against_chance(record, Measure(record).is_error)}."
    if found.hardly_matters:
        return f"The choice hardly matters. {words} Cost and ease of access may decide."
    return words


def without_model_error(record: Record) -> str | None:
    """What a choice made as if the model were perfect would do, as a phrase.

    Both designs are scored with the model's error, so that like is compared with like.
    """
    strong = record.get("strong_design")
    if not (strong and has_choice(record)):
        return None
    measure, noun = Measure(record), bought(record)
    own, theirs = {sensor["index"] for sensor in record["sensors"]}, set(strong["sensors"])
    if own == theirs:
        return "would lead to the same design"
    if moved := len(theirs - own):
        change = f"put {moved} of {counted(len(theirs), noun)} elsewhere"
    else:
        change = f"leave out {counted(len(own - theirs), noun)}"
    advantage = measure.advantage(measure.of(strong["value"]), measure.of(record["value"]))
    if advantage is None:
        return f"would {change}"
    if abs(advantage) < 1e-9:
        return f"would {change}, with the same {measure.word}"
    return f"would {change}, for {margin(measure, advantage)}"


def smaller_design(record: Record) -> str | None:
    """The smallest design that does nearly as well, if that saves a fifth or more."""
    if not record.get("trade_off") or "goal" in record:
        return None
    measure, size = Measure(record), record["trade_off"]["by"]
    own = measure.of_entry(record | record.get("worst_loss", {}))
    most = 0.8 * {"count": len(record["sensors"]), "cost": record["cost"]}[size]
    for entry in sorted(record["trade_off"]["designs"], key=lambda entry: entry[size]):
        advantage = measure.advantage(measure.of_entry(entry), own)
        if entry[size] <= most and advantage is not None and advantage > -_NEARLY:
            what = counted(entry["count"], bought(record))
            what += f", at a cost of {money(entry['cost'])}," * has_costs(record)
            worse = margin(measure, advantage)
            return f"A smaller design would do nearly as well: with {what} there is {worse}."
    return None


def bound(record: Record) -> str | None:
    """How much better another design could be, at most."""
    if record["upper_bound"] is None:
        return None
    measure = Measure(record)
    limit = measure.of(record["upper_bound"])
    if measure.is_error and limit == 0:  # which says nothing
        return None
    advantage = measure.advantage(limit, measure.of(record["value"]))
    if advantage is None:
        return f"no design does better than {measure.text(limit)}"
    return f"another design could have at most {margin(measure, max(advantage, 0))}"


def optimality(record: Record) -> str:
    """What the search has shown about other designs."""
    rivals = "that cost no more" if "goal" in record else "within the constraints"
    if record["proved_optimal"]:
        return f"It is proved the best of all designs {rivals}."
    words = (
        "It is the best design that was found" + " in the time limit" * record["time_limit_reached"]
    )
    if limit := bound(record):
        return f"{words}; {limit}{' at no more cost' * ('goal' in record)}."
    return f"{words}, and a better one may exist."


def aim(record: Record) -> str:
    """What the search was after."""
    if record["criterion"] == "custom":
        return "The highest score on a criterion that was written for this study."
    if record["criterion"] == "variance":
        mixed = " Their units differ, so it has none." * (len(target_units(record)) > 1)
        return (
            f"The least error of {target_words(record)}. Over several values it is the root of "
            f"their mean variance.{mixed}"
        )
    what = target_words(record) if record.get("about_target") else "all that is uncertain"
    return f"The most information about {what}."


def headlines(record: Record) -> Iterator[tuple[str, str]]:
    """The few figures that head the report, each with its caption."""
    offered = {"site": "candidate site", "sample": "possible sample"}.get(noun(record), "candidate")
    yield f"{len(record['sensors']):,}", f"of {counted(record['candidates'], offered)}"
    if has_costs(record):
        total, new = money(record["cost"]), money(new_cost(record))
        yield total, "cost" + f", of which {new} is new" * (new != total)
    measure, roughly = Measure(record), "≈ " * bool(about(record))
    unknowns = unknown_errors(record)
    if subject(record)["kind"] == "unknowns":
        unknowns = [each for each in unknowns if each.of in subject(record)["names"]]
    errors = [error] if (error := main_error(record)) else unknowns[:2]
    for each in errors:
        change = f"{roughly}{number(each.before, 3)} → {amount(each.after, each.unit)}"
        yield change, each.label.lower() if error else f"error of {each.of}"
    if not errors or measure.is_custom:
        yield roughly + measure.text(measure.of(intact_value(record))), measure.name
    if (found := chance(record)) and found.advantage:
        yield _against_typical(measure, found.advantage)
