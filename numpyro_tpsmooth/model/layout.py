"""A model's predictors, coefficients and lambdas: their names, and their places in one vector.

The vector holds the sites of `fit.numpyro_model` end to end. Nothing here depends on the rows
of a table, so one layout serves the fitted table and any new one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import lambda_position
from numpyro_tpsmooth.estimation.objective import Block, Penalties
from numpyro_tpsmooth.families import Family, Law
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import Group, Site, coefficient_sites, gather, lambda_names
from numpyro_tpsmooth.model.biased import settings_of
from numpyro_tpsmooth.model.specification import Parts, Specification, parts_of
from numpyro_tpsmooth.penalty import Penalty

Source = str | float
"""A predictor's label, or the value on the link scale at which it is fixed."""


class Variable(NamedTuple):
    law: Law
    sources: tuple[tuple[Source, ...], ...]
    """For each state, for each of the law's predictors."""


@dataclass(frozen=True, eq=False)
class Layout:
    model: Specification
    parts: Parts
    variables: tuple[Variable, ...]
    groups: tuple[Group, ...]
    recipes: Mapping[str, Any]
    """For each formula, its fitted knots, constraints and levels."""

    def kind(self, label: str) -> str:
        """What a predictor is one of: "transitions", or "step.mean" for "step.mean[resting]"."""
        if label in self.transitions:
            return "transitions"
        endings = [f"[{state}]" for state in self.model.states if label.endswith(f"[{state}]")]
        return label.removesuffix(max(endings, key=len, default=""))

    def has_ties(self, group: Group | None = None) -> bool:
        """Whether the model, or a group, has terms of `shared(..., id=)`."""
        recipes = self.recipes.values() if group is None else [self.recipes[group.formula]]
        return any(term.tie for recipe in recipes for term in recipe.terms)

    @property
    def laws(self) -> list[Law]:
        return [variable.law for variable in self.variables]

    @cached_property
    def transitions(self) -> tuple[str, ...]:
        """The labels of the transitions' predictors, row by row."""
        return self.parts.transitions.labels

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """Their (from, to) positions."""
        return self.parts.transitions.pairs

    @cached_property
    def initial(self) -> tuple[str, ...]:
        """The labels of the initial distribution's own predictors."""
        return tuple(self.parts.initial.formulas)

    @cached_property
    def sites(self) -> dict[str, tuple[Site, np.ndarray]]:
        """Each site, with its positions in the vector."""
        placed: dict[str, tuple[Site, np.ndarray]] = {}
        _place([site for group in self.groups for site in group.sites], placed)
        return placed

    @cached_property
    def coefficient_labels(self) -> list[str]:
        return [
            f"{label}:{name}"
            for site, _ in self.sites.values()
            for label in site.labels
            for name in site.coefficient_names
        ]

    @cached_property
    def ties(self) -> dict[str, str]:
        """For each lambda of each predictor, in order, the distinct lambda that it is."""
        return _ties(self)

    @cached_property
    def penalties(self) -> Penalties:
        names = tuple(dict.fromkeys(self.ties.values()))
        number = {name: names.index(tied) for name, tied in self.ties.items()}
        blocks = tuple(
            Block(row, site.penalty, np.array([number[name] for name in lambdas]))
            for site, positions in self.sites.values()
            if site.penalty is not None
            for row, lambdas in zip(positions, site.lambdas, strict=True)
        )
        return Penalties(len(self.coefficient_labels), names, blocks)


def lay_out(model: Specification, laws: Sequence[Law], design: Callable[[str], Design]) -> Layout:
    """`design` gives a formula's design on the fitted table."""
    states, parts = model.states, parts_of(model)
    groups: list[Group] = []
    placed: dict[str, tuple[Site, np.ndarray]] = {}

    def add(name: str, labels: Sequence[str], formula: str, sites: Sequence[Site]) -> None:
        places = _place(sites, placed)
        # A tied term keeps the names that it got where it first stood.
        sites = [placed[site.name][0]._replace(columns=site.columns) for site in sites]
        # With no design to speak of, the one site's entries are the predictors themselves.
        positions = (
            places[0].reshape(-1, 1) if formula == "1" else gather(sites, places, len(labels))
        )
        groups.append(Group(name, tuple(labels), formula, tuple(sites), positions))

    def add_all(name: str, formulas: Mapping[str, str]) -> None:
        _check_shared(name, [design(formula) for formula in dict.fromkeys(formulas.values())])
        for group, labels, formula in _by_formula(name, formulas):
            add(group, labels, formula, coefficient_sites(group, labels, design(formula)))

    add_all("transitions", parts.transitions.formulas)
    variables = []
    for family, law in zip(model.observations.values(), laws, strict=True):
        variable, formulas = _variable(family, law, states)
        variables.append(variable)
        joint: Any = [] if law.penalty is None else np.flatnonzero(law.penalty.any(axis=0))
        for k, parameter in enumerate(law.parameters):
            if k not in joint:
                add_all(f"{law.name}.{parameter}", formulas[k])
        if len(joint):
            labels = [str(row[k]) for row in variable.sources for k in joint]
            add(law.name, labels, "1", [_density_site(law, np.asarray(joint), states)])
    add_all("initial", parts.initial.formulas)
    recipes = {group.formula: design(group.formula).recipe for group in groups}
    return Layout(model, parts, tuple(variables), tuple(groups), recipes)


def _variable(
    family: Family, law: Law, states: Sequence[Any]
) -> tuple[Variable, list[dict[str, str]]]:
    """A law's sources, and for each parameter the formulas of the states in which it is free."""
    columns, formulas = [], list[dict[str, Any]]()
    for parameter, link, setting in zip(
        law.parameters, law.links, settings_of(family, law), strict=True
    ):
        name = f"{law.name}.{parameter}"
        entries = setting if isinstance(setting, tuple) else (setting,) * len(states)
        if len(entries) != len(states):
            raise InputError(
                f"{name} has {len(entries)} entries, but there are {len(states)} states. Give one "
                "for each state (None leaves it free), or a single one for all."
            )
        labelled: dict[str, Any] = {f"{name}[{x}]": e for x, e in zip(states, entries, strict=True)}
        free = {k: "1" if e is None else e for k, e in labelled.items() if not isinstance(e, float)}
        formulas.append(free)
        columns.append([k if k in free else float(link.to_link(e)) for k, e in labelled.items()])
    return Variable(law, tuple(zip(*columns, strict=True))), formulas


def _by_formula(name: str, formulas: Mapping[str, str]) -> Iterator[tuple[str, list[str], str]]:
    distinct = list(dict.fromkeys(formulas.values()))
    for formula in distinct:
        labels = [label for label, own in formulas.items() if own == formula]
        yield name if len(distinct) == 1 or formula == "1" else ",".join(labels), labels, formula


def _check_shared(name: str, designs: Sequence[Design]) -> None:
    """Different formulas may constrain one term differently, so it can't be shared between them."""
    labels = [
        term.label for design in designs for term in design.terms if term.shared and not term.tie
    ]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(
                f"The term {label} is shared in more than one formula of {name}, but a term is "
                "shared only among predictors with the same formula. To share it among them "
                f'all, give it an id, as in shared({label.replace("Intercept", "1")}, id="a").'
            )


def _density_site(law: Law, joint: np.ndarray, states: Sequence[Any]) -> Site:
    """Predictors that are penalised together, as a spline density's weights are."""
    labels = tuple(f"{law.name}[{state}]" for state in states)
    return Site(
        f"{law.name}.weights",
        labels,
        np.arange(len(joint)),
        tuple(law.parameters[k] for k in joint),
        Penalty.of(np.asarray(law.penalty)[np.ix_(joint, joint)]),
        np.array([[f"{label}:density"] for label in labels], object),
    )


def _place(sites: Sequence[Site], placed: dict[str, tuple[Site, np.ndarray]]) -> list[np.ndarray]:
    """The sites' positions. Those that are not `placed` yet are added at the end."""
    start = sum(positions.size for _, positions in placed.values())
    for site in sites:
        if site.name not in placed:
            placed[site.name] = site, start + np.arange(np.prod(site.shape)).reshape(site.shape)
            start += placed[site.name][1].size
    return [placed[site.name][1] for site in sites]


def _ties(layout: Layout) -> dict[str, str]:
    kinds: dict[str, list[str]] = {"transitions": list(layout.transitions)}
    sites: dict[str, list[Site]] = {"transitions": []}
    for group in layout.groups:
        # A spline density's site has labels of its own.
        kind = layout.kind((group.sites[0] if group.formula == "1" else group).labels[0])
        sites.setdefault(kind, []).extend(group.sites)
        kinds.setdefault(kind, [f"{kind}[{state}]" for state in layout.model.states])

    entries = layout.model.tie or ()
    ties = {}
    for kind, labels in kinds.items():
        keyword = "transitions" if kind == "transitions" else "states"
        for name in lambda_names(sites[kind], labels):
            owner = max((x for x in labels if name.startswith(f"{x}:")), key=len, default=None)
            tied = keyword in entries and owner is not None
            ties[name] = kind + name.removeprefix(str(owner)) if tied else name
    for entry in entries:
        if isinstance(entry, tuple):
            known = list(dict.fromkeys([*ties, *ties.values()]))
            names = [known[lambda_position(known, name)] for name in entry]
            merged = list(dict.fromkeys(ties.get(name, name) for name in names))
            ties = {name: "=".join(merged) if to in merged else to for name, to in ties.items()}
    return ties
