"""The candidates: what a design may buy. Each is a group of the sites' readings."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fem_oed.operators.sensing.readings import ReadingGroups, Sites
from fem_oed.operators.sensing.sensors import Sensors, named_indices
from fem_oed.operators.time import TimeGrid, time_name
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import InputError

ALWAYS = -1  # in place of a reading time


class Members(NamedTuple):
    """What the candidates consist of, in the candidates' order.

    Attributes:
        owners: Each member's candidate.
        sites: Its site.
        times: The place among the reading times of its one reading, or `ALWAYS`.
    """

    owners: Indices
    sites: Indices
    times: Indices


def reading_place(moment: Any, time: TimeGrid) -> int:
    """Which of the reading times a time is; `ALWAYS` for None."""
    if moment is None:
        return ALWAYS
    position = time.index(moment)
    if position not in time.observed:
        raise InputError(
            f"no sensor reads at {time_name(time, time.times[position])}. See observe_initial "
            "and read_until."
        )
    return position - time.observed.start


def _reading_places(sensors: Sensors, time: TimeGrid) -> Indices:
    """For each site, the one reading time at which it reads, or `ALWAYS`."""
    places = np.full(sensors.count, ALWAYS)
    for site, moment in enumerate(sensors.grouping.when or ()):
        try:
            places[site] = reading_place(moment, time)
        except InputError as error:
            raise InputError(f"when, of site {sensors.names[site]!r}: {error}") from None
    return places


def _bundles(sensors: Sensors) -> dict[str, list[int]]:
    """The sites of each bundle, by name. A site that is in none stands alone."""
    labels = sensors.grouping.bundle or [""] * sensors.count
    bundles: dict[str, list[int]] = {}
    named = set(labels)
    for site, (label, name) in enumerate(zip(labels, sensors.names, strict=True)):
        if name and not label and name in named:
            raise InputError(
                f"bundle: {name!r} names a bundle, and a site that is in none. Put the site in "
                "that bundle, or rename one."
            )
        bundles.setdefault(label or name, []).append(site)
    return bundles


class Candidates:
    """Sites, bundles of sites, or either at one reading time. A design lists some of them.

    No two have a reading in common.

    Attributes:
        count: How many there are.
        names: A site's or bundle's name; for a sample, that with "@" and its time.
        costs: What each costs.
        status: For each, "", "fixed" or "forbidden".
        members: Their sites and times.
        are_sites: Whether candidate i is site i at every reading time.
        aliases: Further names, each for some candidates.
    """

    def __init__(self, sensors: Sensors, time: TimeGrid) -> None:
        self._sensors, self._time = sensors, time
        self._bundles, places = _bundles(sensors), _reading_places(sensors, time)
        self.aliases: dict[str, list[int]] = {}
        if sensors.grouping.choose_times:
            self.names, groups = self._samples(places)
        else:
            self.names = list(self._bundles)
            groups = [[(site, places[site]) for site in sites] for sites in self._bundles.values()]
        self.count = len(groups)
        flat = [(owner, *member) for owner, group in enumerate(groups) for member in group]
        owners, sites, times = np.array(flat, dtype=int).T
        self.members = Members(owners, sites, times)
        self._starts = owners.searchsorted(np.arange(self.count + 1))
        one_site_each = self.count == sensors.count == len(sites)
        self.are_sites = one_site_each and bool((times == ALWAYS).all())
        self.costs: Array = np.ones(self.count)
        if sensors.has_costs:
            self.costs = np.bincount(owners, sensors.costs[sites], self.count)
        self.status = [
            self._status(name, [site for site, _ in group])
            for name, group in zip(self.names, groups, strict=True)
        ]

    def _samples(self, places: Indices) -> tuple[list[str], list[list[tuple[int, int]]]]:
        """Each bundle or lone site at each reading time, time-major."""
        names, groups = [], []
        for place, moment in enumerate(self._time.reading_times):
            when = time_name(self._time, moment)
            for name, sites in self._bundles.items():
                names.append(f"{name}@{when}")
                groups.append([(site, place) for site in sites if places[site] in (ALWAYS, place)])
        indices = list(map(str, range(self._sensors.count)))
        if self._sensors.names == indices and list(self._bundles) == indices:
            # Sites that have no names go by their indices, and so do their samples.
            self.aliases = {str(index): [index] for index in range(len(names))}
        else:
            for number, name in enumerate(self._bundles):
                own = range(number, len(names), len(self._bundles))
                self.aliases[name] = [index for index in own if groups[index]]
        return names, groups

    def _status(self, name: str, sites: list[int]) -> str:
        if not sites:  # a sample at a time at which its site does not read
            return "forbidden"
        words = {self._sensors.status[site] for site in sites} - {""}
        if len(words) > 1:
            raise InputError(f"bundle {name!r} has fixed and forbidden sites. Keep one status.")
        return words.pop() if words else ""

    @property
    def noun(self) -> str:
        """What messages call one of them."""
        if self._sensors.grouping.choose_times:
            return "sample"
        return "site" if self.are_sites else "candidate"

    @property
    def positions(self) -> Array | None:
        """That of each one's first site; None if the sites have none."""
        positions, firsts = self._sensors.positions, [each[0] for each in self._bundles.values()]
        return None if positions is None else positions[np.resize(firsts, self.count)]

    @property
    def most_readings(self) -> int:
        """How many readings the largest has."""
        sizes = np.where(self.members.times == ALWAYS, len(self._time.observed), 1)
        return int(np.bincount(self.members.owners, sizes).max())

    def indices(self, labels: Iterable[int | str]) -> list[int]:
        """Distinct candidates, by index or name. A site's name stands for all its samples."""
        expanded: list[int | str] = []
        for label in labels:
            expanded += self.aliases.get(label, [label]) if isinstance(label, str) else [label]
        return named_indices(expanded, self.names, self.noun)

    def members_of(self, design: Sites) -> Members:
        """The members of some candidates, whose owners count from 0 in the order given."""
        runs = [np.arange(*self._starts[index : index + 2]) for index in design]
        places = np.concatenate([np.zeros(0, dtype=int), *runs])
        owners = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
        return Members(owners, self.members.sites[places], self.members.times[places])

    def sites(self, design: Sites) -> list[int]:
        """The sites at which a design reads, each once, in the design's order."""
        return list(dict.fromkeys(self.members_of(design).sites.tolist()))

    def mask(self, design: Sites) -> Mask:
        """Which readings a design takes, shape (reading times, sites)."""
        _, sites, times = self.members_of(design)
        taken = np.zeros((len(self._time.observed), self._sensors.count), dtype=bool)
        taken[:, sites[times == ALWAYS]] = True
        taken[times[times != ALWAYS], sites[times != ALWAYS]] = True
        return taken

    def groups(self, design: Sites | None = None) -> ReadingGroups | None:
        """The readings of all candidates among all sites, or of a design among its own `sites`.

        None if each is one site at every reading time.
        """
        if self.are_sites:
            return None
        every = range(self._sensors.count) if design is None else self.sites(design)
        design = range(self.count) if design is None else design
        place_of = {site: place for place, site in enumerate(every)}
        count = len(self._time.observed)
        readings: list[list[int]] = [[] for _ in design]
        for owner, site, time in zip(*self.members_of(design), strict=True):
            first = place_of[site] * count
            readings[owner] += range(first, first + count) if time == ALWAYS else [first + time]
        return ReadingGroups.of(readings, len(every), count)

    def sharing(self, by: str) -> dict[str, list[int]]:
        """For each text of a label, the candidates that have it at any of their sites."""
        labels = self._sensors.grouping.labels
        owners, sites, times = self.members
        if by in labels:
            texts = [labels[by][site] for site in sites]
        elif by in ("time", "site") and self._sensors.grouping.choose_times:
            bundles = list(self._bundles)
            moments = [time_name(self._time, moment) for moment in self._time.reading_times]
            by_site = [bundles[owner % len(bundles)] for owner in owners]
            texts = [moments[time] for time in times] if by == "time" else by_site
        else:
            known = [*labels, *["time", "site"] * self._sensors.grouping.choose_times]
            mend = f"Choose from {', '.join(known)}." if known else "See Sensors.grouped."
            raise InputError(f"limits: the sites have no label {by!r}. {mend}")
        found: dict[str, list[int]] = {}
        for owner, text in dict.fromkeys(zip(owners.tolist(), texts, strict=True)):
            if text:
                found.setdefault(text, []).append(owner)
        return found

    def same_as(self, other: "Candidates") -> bool:
        """Whether they have the same names, members and places."""
        mine, theirs = self._sensors.positions, other._sensors.positions
        return (
            self.names == other.names
            and np.array_equal(self.members, other.members)
            and (mine is None) == (theirs is None)
            and (mine is None or theirs is None or np.array_equal(mine, theirs))
        )
