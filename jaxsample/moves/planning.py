"""Choose each site's update, from what the jaxpr shows of its terms."""

import itertools
import math
from typing import Any, NamedTuple

import jax

from jaxsample.analysis.conjugacy import Facts, forms_of
from jaxsample.analysis.forms import LOG, LOG_COMPLEMENT, OUTSIDE
from jaxsample.analysis.terms import Conditional, Sites, Terms, terms_of
from jaxsample.core.record import size_of
from jaxsample.moves.batch_walk import BatchWalk
from jaxsample.moves.block_walk import LARGEST_BLOCK, BlockWalk
from jaxsample.moves.by_scalar import ByScalar
from jaxsample.moves.carrying import Offsetting, Standardised, normal_forms
from jaxsample.moves.conjugate import Beta, Conjugate, Dirichlet, Gamma, Normal
from jaxsample.moves.joint_normal import JointNormal
from jaxsample.moves.updates import Given, Model, Site, Update

_LARGEST_NORMAL = 300  # entries; a Cholesky factor of more costs over a millisecond a sweep
_POWERS_OF_SCALES = (-2.0, -1.0, 1.0)  # as an sd, a variance and a precision have in a normal
_WAVES = {"sin", "cos", "sinpi", "cospi", "rem"}


class Wishes(NamedTuple):
    """What the caller has settled."""

    numbers: tuple[tuple[int, float], ...]  # of `plain_numbers`
    arms: frozenset[Any]  # sites that asked for it
    tunes: bool  # whether there is a warm-up to tune a walk in


class _Reading(NamedTuple):
    separates: bool
    conjugate: Conjugate | None = None
    facts: Facts | None = None
    parents: frozenset[Any] = frozenset()  # the other sites in its normal terms
    neighbours: frozenset[Any] = frozenset()  # and those that are only in the rest


def plan(model: Model, like: Sites, wishes: Wishes) -> tuple[Update, ...]:
    """The updates of a sweep, in order: effects before their scales, and joint moves last.

    Given effects that are all equal, as at the usual start, a scale's conditional is a pole at 0.
    """
    names = [name for name in sorted(like) if like[name].size]
    names.sort(key=lambda n: (like[n].size == 1, model.sites[n].bounded, -like[n].size))
    readings = {name: _read(model, like, name, wishes) for name in names}
    free = [
        n for n in names if not (model.sites[n].given or model.sites[n].choices or n in wishes.arms)
    ]
    effects = [
        n for n in free if like[n].size > 1 and readings[n].separates and not model.sites[n].simplex
    ]
    blocks = _blocks(model, like, [n for n in free if n not in effects], readings, wishes)
    updates: list[Update] = []
    for name in names:
        own = [block for block in blocks if name in block.names]
        updates += _of_site(model, like, name, readings[name], wishes, own)
    few = [name for name in free if name not in effects]
    for name in effects if wishes.tunes else ():
        if not model.sites[name].bounded:
            updates = _with_joint_moves(model, like, updates, few, name, readings[name])
    return _with_arms_grouped(updates, like)


def _with_joint_moves(
    model: Model, like: Sites, updates: list[Update], few: list[Any], name: Any, reading: _Reading
) -> list[Update]:
    """Add the walks that carry the effects `name`. One takes the place of its sites' plain walk."""

    def among(names: frozenset[Any]) -> tuple[Any, ...]:
        found = tuple(n for n in few if n in names)
        return found if size_of([like[n] for n in found]) <= LARGEST_BLOCK else ()

    neighbours = among(reading.neighbours)
    if neighbours and _can_learn(model, like, walk := BlockWalk(neighbours, Offsetting(name))):
        kept = [u for u in updates if not (isinstance(u, BlockWalk) and u.moving == neighbours)]
        updates = [*kept, walk.replace(optional=len(kept) == len(updates))]
    if (parents := among(reading.parents)) and reading.facts:
        updates = [*updates, BlockWalk(parents, Standardised(name, reading.facts), True)]
    return updates


def _can_learn(model: Model, like: Sites, walk: BlockWalk) -> bool:
    """It needs second derivatives, which a callback and some special functions lack."""
    try:
        jax.eval_shape(
            lambda m, state: walk.reviewed(m, state, walk.first_tuning(m, state), 1.0), model, like
        )
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _of_site(
    model: Model, like: Sites, name: Any, reading: _Reading, wishes: Wishes, blocks: list[Update]
) -> list[Update]:
    site, exact = model.sites[name], reading.conjugate
    if site.given:
        return [Given((name,))]
    if site.choices or name in wishes.arms:
        return [ByScalar((name,), reading.separates, site.choices)]
    together = [block for block in blocks if block.names[-1] == name]
    if any(isinstance(block, JointNormal) for block in blocks):
        return together
    if blocks or (exact and not exact.truncated):
        return [exact, *together] if exact else together
    general: Update = ByScalar((name,), reading.separates)
    if site.simplex or (wishes.tunes and not reading.separates):
        general = BlockWalk((name,), in_turn=like[name].size > LARGEST_BLOCK)
    elif wishes.tunes and not _may_have_many_modes(model, like, name):
        general = BatchWalk((name,))
    return [exact, general] if exact else [general]


def _may_have_many_modes(model: Model, like: Sites, name: Any) -> bool:
    """For a scalar, ARMS then wins: it jumps between the modes, and a walk would not."""
    nodes = [node for node in _terms(model, (name,)).graph.needed() if node.outputs[0].moving]
    mixes = any(node.name == "logaddexp" and all(v.moving for v in node.inputs) for node in nodes)
    return like[name].size == 1 and (
        len(like) == 1 or mixes or any(node.name in _WAVES for node in nodes)
    )


def _read(model: Model, like: Sites, name: Any, wishes: Wishes) -> _Reading:
    site = model.sites[name]
    if site.given or not model.by_terms:
        return _Reading(False)
    terms = terms_of(model.joint.program, (name,), site.simplex)
    if site.choices or not terms.separates:
        return _Reading(terms.separates)
    facts = Facts(site.lower, site.upper, wishes.numbers)
    forms: list[Any] = []

    def note_forms(joint: Any, state: Sites) -> None:
        conditional = Conditional(joint, state, name, unmasked=site.simplex)
        forms.extend(form and dict.fromkeys(form) for form in forms_of(conditional, facts))

    jax.eval_shape(note_forms, model.joint, like)
    normal = [term for term, form in zip(terms.values, normal_forms(forms), strict=True) if form]
    statistics = [None if form is None else set(form) - {0.0} for form in forms]
    conjugate = _family(site, name, facts, statistics) or _nearest_gamma(
        site, name, facts, statistics
    )
    parents = frozenset(terms.sites_in(normal))
    neighbours = frozenset(terms.sites_in(terms.values)) - parents
    return _Reading(not site.simplex, conjugate, facts, parents, neighbours)


def _family(site: Site, name: Any, facts: Facts, by_term: list[Any]) -> Conjugate | None:
    """The family that has every statistic of every term."""
    if None in by_term:
        return None
    statistics = set().union(*by_term)
    mask, statistics = (OUTSIDE,) * (masked := OUTSIDE in statistics), statistics - {OUTSIDE}
    powers = [s for s in statistics if not isinstance(s, str)]
    if site.simplex:
        return (
            Dirichlet((name,), facts, (LOG,), False) if statistics == {LOG} and not masked else None
        )
    if 2.0 in statistics and statistics <= {1.0, 2.0}:
        return Normal((name,), facts, (1.0, 2.0, *mask), masked or site.bounded)
    if len(powers) == 1 and statistics <= {powers[0], LOG} and facts.lower >= 0:
        return Gamma((name,), facts, (powers[0], LOG, *mask), masked or not site.spans(0, math.inf))
    if statistics and not powers and facts.lower >= 0 and facts.upper <= 1:
        return Beta((name,), facts, (LOG, LOG_COMPLEMENT, *mask), masked or not site.spans(0, 1))
    return None


def _nearest_gamma(site: Site, name: Any, facts: Facts, by_term: list[Any]) -> Conjugate | None:
    """For a scale or a rate under a prior that is not conjugate: the gamma of its other terms."""
    if site.simplex or facts.lower < 0 or not any(LOG in (found or ()) for found in by_term):
        return None
    for power in _POWERS_OF_SCALES:
        fits = [found is not None and found <= {power, LOG} for found in by_term]
        if any(power in found for found in itertools.compress(by_term, fits)):
            others = tuple(i for i, fit in enumerate(fits) if not fit)
            return Gamma((name,), facts, (power, LOG), True, others)
    return None


def _blocks(
    model: Model, like: Sites, names: list[Any], readings: dict[Any, _Reading], wishes: Wishes
) -> list[Update]:
    """Coefficients that share a term move together. A scale does well enough alone."""
    if not model.by_terms:
        return []
    names = [n for n in names if isinstance(readings[n].conjugate, Normal | None)]
    blocks: list[Update] = []
    for group in _connected(model, names):
        size = size_of([like[name] for name in group])
        unbounded = not any(model.sites[name].bounded for name in group)
        if size > 1 and size <= _LARGEST_NORMAL and unbounded and _terms(model, group).is_quadratic:
            blocks.append(JointNormal(group))
        elif len(group) > 1:  # some may be normal apart from the rest, as in a growth curve
            whole_line = [name for name in group if not model.sites[name].bounded]
            parts = [whole_line] if len(whole_line) < len(group) else [[name] for name in group]
            normal = [
                b
                for part in parts
                for b in _blocks(model, like, part, readings, wishes._replace(tunes=False))
            ]
            blocks += normal
            if wishes.tunes and size <= LARGEST_BLOCK:
                blocks.append(BlockWalk(group))
    return blocks


def _terms(model: Model, names: tuple[Any, ...]) -> Terms:
    return terms_of(model.joint.program, names, False)


def _connected(model: Model, names: list[Any]) -> list[tuple[Any, ...]]:
    groups: list[set[Any]] = []
    for name in names:
        terms = _terms(model, (name,))
        linked = terms.sites_in(terms.values).intersection(names) | {name}
        linked = linked.union(*(group for group in groups if group & linked))
        groups = [group for group in groups if not group & linked] + [linked]
    return [tuple(name for name in names if name in group) for group in groups]


def _with_arms_grouped(updates: list[Update], like: Sites) -> tuple[Update, ...]:
    """Neighbouring scalars share one loop, so that few samplers are compiled."""

    def shares(update: Update) -> bool:
        return (
            isinstance(update, ByScalar) and not update.choices and like[update.names[0]].size == 1
        )

    grouped: list[Update] = []
    for alike, members in itertools.groupby(updates, shares):
        run = list(members)
        grouped += [ByScalar(tuple(u.names[0] for u in run), True)] if alike else run
    return tuple(grouped)
