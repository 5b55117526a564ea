"""Spokes or spiral arms that turned by another rule than the trajectory says.

The first angle and the sense of rotation only turn or mirror the image, so they are taken from the trajectory.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ...scan import counted
from ..finding import Fault
from ..judge import WELL_EXPLAINED
from ..part import Part
from ..stream import Stream, turned, wrapped
from .angle_profiles import HARMONICS, NEAR, Profiles
from .angle_rules import Rule, named_steps, stated_rule, turning_rules
from .correction import NUMBER_COST, Correction, Fitting, Situation, Values
from .delay import spoke_shifts

KIND = "wrong angle step"
_MOST_SKIPPED = 20  # steps between frames
_TWIST = np.radians(0.6)  # a beating heart, or a changing contrast, passes for about so much of a turn
_CLEAR = 0.9  # of the misfit; a turn also makes up for a little of a changing contrast
_WEDGE = np.radians(30)
_AFRESH = 0.01  # of the misfit: what a rule that starts afresh must gain over one that runs on
_NEGLIGIBLE = np.radians(1)


def propose(now: Situation) -> Iterator[Correction]:
    part = now.judgement.arranged
    if now.has(KIND) or not turns(part):
        return
    spokes = _Spokes(part)
    # An object that is nearly symmetric is well explained with half of its spokes backwards.
    folded = replace(spokes.stated, half_circle=True)
    folds = part.places.symmetric and spokes.misfit(folded, delayed=False) < _CLEAR * part.central.stated.misfit
    lost = bool(folds or not now.judgement.explained > WELL_EXPLAINED)
    likeliest = spokes.likeliest_rules() if lost or part.places.fixed else []
    rules = [spokes.stated, *filter(spokes.surround, likeliest + [folded] * folds)]
    misfits = {rule: spokes.misfit(rule, delayed=len(rules) > 1) for rule in rules}
    best = min(misfits, key=lambda rule: misfits[rule] * (1 + _AFRESH * bool(rule.turns or rule.half_circle)))
    # Among shuffled or slipped readouts no image fits, and a drift would fit the disorder. So the likeliest named
    # rule is also tried as it is, unless another does far better.
    rule = spokes.refined(best)
    named = lost and spokes.misfit(rule, delayed=True) > _CLEAR**4 * misfits.get(likeliest[0], np.inf)
    for one in filter(spokes.surround, dict.fromkeys([rule, *likeliest[:named]])):
        if fault := spokes.fault(one):
            hinted = lost and one.name is not None and not (one.turns or one.half_circle)
            if hinted or spokes.misfit(one, delayed=len(rules) > 1) < _CLEAR * misfits[spokes.stated]:
                yield now.mending(fault, undo, (2 if one.name else 4) * NUMBER_COST, relabels=True, hinted=hinted)


def measure(fitting: Fitting) -> Fault | None:
    assert fitting.values
    spokes, rule = _Spokes(fitting.before), _rule(fitting.values)
    return spokes.fault(spokes.refined(rule, fitting.undone(fitting.values)))


def undo(stream: Stream, values: Values) -> Stream:
    angles = _rule(values).angles(stream.numbers // stream.readouts, _spoke_numbers(stream)) * values["sense"]
    return stream.turned(np.radians(values["first_degrees"]) + angles - stream.angles)


def turns(part: Part) -> bool:
    """Whether the readouts are one shape, turned in the plane."""
    places = part.places
    if places.rows is not None or not places.valid.all() or places.slots < 2 or not part.central.is_planar:
        return False
    if (np.diff(places.twins) == 0).any():  # averages, or a counter that is stuck
        return False
    stream, marks = part.stream, slice(None, None, max(places.samples // 4, 1))
    upright = turned(stream.coord[:, :, marks, -2:], -stream.angles[..., None], stream.aspect)
    return bool(np.ptp(upright, axis=(0, 1)).max() < 2.5 and part.central.is_determined)  # a delay leaves less


class _Spokes:
    """Those of the central plane. Angles are counted in the sense in which the trajectory turns."""

    def __init__(self, part: Part) -> None:
        self._part, stream = part, part.stream
        self._frames, self._spokes = stream.numbers // stream.readouts, _spoke_numbers(stream)
        self._plane = np.flatnonzero(part.central.inside.any(axis=(0, 2)) | (stream.coord.shape[-1] == 2))
        self._count = len(self._plane) if stream.coord.shape[-1] > 2 else stream.readouts
        self._sense = -1 if stated_rule(stream.angles[:, self._plane]).step < 0 else 1
        self._angles = self._sense * stream.angles
        self.stated = stated_rule(self._angles[:, self._plane])
        self._first = float(wrapped(self._angles - self.stated.angles(self._frames, self._spokes))[0, self._plane[0]])

    def points(self, rule: Rule) -> np.ndarray:
        if rule is self.stated:
            return self._part.central.points
        fit, error = self._part.central, self._first + rule.angles(self._frames, self._spokes) - self._angles
        return turned(fit.points, self._sense * error[fit.chosen[:2]], self._part.stream.aspect)

    def surround(self, rule: Rule) -> bool:
        """Spokes that leave a wedge empty fit any data more easily, and no sequence plays them."""
        angles = np.sort(rule.angles(self._frames, self._spokes) % np.pi, axis=None)
        return bool(np.diff(angles, append=angles[0] + np.pi).max() < max(_WEDGE, 1.5 * np.pi / self._count))

    def misfit(self, rule: Rule, *, delayed: bool) -> float:
        """With `delayed`, a gradient delay is allowed for. It would favour rules under which no spokes are opposite."""
        fit, points = self._part.central, self.points(rule)
        if not (delayed and self._part.places.straight):
            return fit.at(points).misfit
        angles = self._sense * (self._first + rule.angles(self._frames, self._spokes))[fit.chosen[:2]]
        shifts = spoke_shifts(angles, points.shape[1])
        delays = fit.steer(lambda some: points + np.tensordot(some, shifts, 1), np.zeros(3), steps=2)[0]
        return fit.at(points + np.tensordot(delays, shifts, 1)).misfit

    def likeliest_rules(self) -> list[Rule]:
        """The best named step, the best of any step, the best with turns, their halves and doubles, and near steps."""
        profiles, count, stated = Profiles(self._part, self._plane), self._count, self.stated
        strides = {0, count, stated.stride or 0}
        named = profiles.best(
            Rule.running(step, n, name)
            for name, step in named_steps(count).items()
            for n in strides
            if not name.startswith("RAGA")
        )
        guesses = [stated.step, *profiles.likely_steps(stated.step)]
        steps = {*guesses, stated.step / 2, 2 * stated.step, named.step}
        rules = [Rule.running(step, n) for step in steps for n in (*strides, *range(count, count + _MOST_SKIPPED))]
        frame_steps = np.linspace(0, 2 * np.pi, 2 * HARMONICS * profiles.frames, endpoint=False)
        rules += [Rule(guesses[-1], frame_step) for frame_step in frame_steps[: 1000 * (profiles.frames > 1)]]
        found = [named, profiles.best([*rules, *(Rule(step, stated.frame_step) for step in steps)])]
        found.append(profiles.best(turning_rules(count)))
        # The profiles cannot tell half a circle from a whole one.
        for rule, factor in product(found[:], (0.5, 2)):
            other = replace(rule, step=factor * rule.step, frame_step=factor * rule.frame_step).named(count)
            if factor > 1 or other.step * (count - 1) <= np.pi:
                found.append(other)
            elif other.name:
                found.append(replace(other, half_circle=True))
        found += [Rule.running(circle / count, 0).named(count) for circle in (np.pi, 2 * np.pi)]
        # A changing contrast can make a far step look likelier than one that was only mistyped.
        near = np.linspace(-NEAR, NEAR, profiles.frames * count) + stated.step
        stride = count if stated.stride is None else stated.stride
        # Nor a step from its supplement, which only turns every other spoke round.
        found.append(Rule.running(np.pi - found[1].step, stride))
        return [*found, Rule.running(guesses[1], stride), profiles.best(Rule.running(step, stride) for step in near)]

    def refined(self, rule: Rule, undone: Part | None = None) -> Rule:
        """The simplest rule that agrees with the drift which is left under `rule`. `undone` has it applied."""
        if rule.turns or rule.half_circle:
            return rule.named(self._count)
        fit, aspect = undone.finer if undone else self._part.central, self._part.stream.aspect
        start = fit.points if undone else self.points(rule)
        spans = np.array([np.ptp(self._spokes), np.ptp(self._frames)]).clip(1)
        ramps = np.stack([self._spokes, self._frames - self._frames[0, 0]], axis=-1)[fit.chosen[:2]] / spans
        # Over half a circle a delay passes for a drift, so it is fitted too.
        angles = self._sense * (self._first + rule.angles(self._frames, self._spokes))[fit.chosen[:2]]
        shifts = spoke_shifts(angles, start.shape[1])[: 3 * self._part.places.straight]
        drift, covariance = fit.steer(
            lambda some: turned(start + np.tensordot(some[2:], shifts, 1), self._sense * ramps @ some[:2], aspect),
            np.zeros(2 + len(shifts)),
        )
        free = Rule(rule.step + drift[0] / spans[0], rule.frame_step + drift[1] / spans[1])
        precision = np.linalg.inv(covariance[:2, :2] + _TWIST**2 * np.eye(2))

        def cost(one: Rule) -> float:
            apart = wrapped(np.array([one.step - free.step, one.frame_step - free.frame_step])) * spans
            apart[1] *= self._part.places.frames > 1
            return float(apart @ precision @ apart / 2)

        # The nats to state each step: none for the stated one, and more with each digit.
        degrees, count = np.degrees(free.step), self._count
        steps: list[tuple[float, float, str | None]] = [(0, self.stated.step, None)]
        steps += [
            (np.log(8 + 8 * rank) + 3 * name.startswith("RAGA"), step, name)
            for rank, (name, step) in enumerate(named_steps(count).items())
        ]
        steps += [(nats + 0.5, -step, name) for nats, step, name in steps[1:]]  # the mirror image
        steps += [(6 + 2.3 * digits, np.radians(round(degrees, digits)), None) for digits in range(3)]
        strides = dict.fromkeys(range(count, count + _MOST_SKIPPED), 4.0) | {0: 2, count: 1, self.stated.stride or 0: 0}
        rules = [(12.0 + 8, free), (0, self.stated)]
        for stride, more in strides.items():
            through = stride * spans[1] * (self._part.places.frames > 1)  # the frames fix the step far better
            missed = wrapped(free.frame_step - stride * free.step) * spans[1] * through / (through**2 + spans[0] ** 2)
            near = [one for one in steps if abs(wrapped(one[1] - free.step)) < NEAR] + [(12, free.step + missed, None)]
            rules += [(nats + more, Rule.running(step, stride, name)) for nats, step, name in near]
        return min(rules, key=lambda one: one[0] + cost(one[1]))[1]

    def fault(self, rule: Rule) -> Fault | None:
        stated, count = self.stated, self._count
        errors = rule.angles(self._frames, self._spokes) - self._angles
        if rule is stated or np.ptp(wrapped(errors - errors[0, 0])) < _NEGLIGIBLE:
            return None
        step = rule.step % (2 * np.pi)
        if step > np.pi and rule.name is None and abs(wrapped(step - stated.step)) > NEAR:
            rule, step = replace(rule, step=2 * np.pi - step, frame_step=-rule.frame_step), 2 * np.pi - step
        # Steps that are skipped are those of dummy readouts, which come before each frame.
        skipped = max((rule.stride or 0) - max(stated.stride or 0, count), 0)
        words = [rule.name, rule.turns and f"in {rule.turns} turns", rule.half_circle and "modulo 180 degrees"]
        name = ", ".join(word for word in words if word) or None
        digits = 2 + 2 * (abs(wrapped(step - stated.step)) < np.radians(0.05))
        told = f"{np.degrees(step):.{digits}f} degrees between readouts{f' ({name})' if name else ''}"
        sentence = f"The data fit a step of {told}, but the trajectory has {np.degrees(stated.step):.{digits}f}."
        if abs(wrapped(step - stated.step)) < 1e-5 and not rule.half_circle:
            sentence = f"The data fit the trajectory's step of {told}."
        if skipped:
            sentence += f" Each frame starts {counted(skipped, 'step')} late, as after dummy readouts."
        elif self._part.places.frames > 1 and rule.stride == 0 != stated.stride:
            sentence += " Every frame has the same angles."
        elif self._part.places.frames > 1 and rule.stride is None and not (rule.turns or rule.half_circle):
            sentence += f" Each frame starts {np.degrees(wrapped(rule.frame_step)):.2f} degrees after the one before."
        values = {
            "step_degrees": float(np.degrees(step)),
            "rule": name,
            "frame_step_degrees": float(np.degrees(rule.frame_step % (2 * np.pi))),
            "skipped_steps": skipped,
            "turns": rule.turns,
            "modulo_180": rule.half_circle,
            "first_degrees": float(np.degrees(wrapped(self._sense * (self._first + skipped * step)))),
            "sense": self._sense,
        }
        return Fault(KIND, sentence, values)


def _rule(values: Values) -> Rule:
    step, frame_step = np.radians([values["step_degrees"], values["frame_step_degrees"]])
    return Rule(step, frame_step, turns=values["turns"], half_circle=values["modulo_180"])


def _spoke_numbers(stream: Stream) -> np.ndarray:
    """(frames, slots). In a stack, each plane counts its own."""
    if stream.coord.shape[-1] == 2:
        return np.asarray(stream.numbers % stream.readouts)
    order = np.argsort(planes := np.rint(2 * stream.coord[0, :, 0, 0]), kind="stable")
    counted = np.arange(len(order)) - np.searchsorted(planes[order], planes[order])
    return np.broadcast_to(counted[np.argsort(order)], stream.numbers.shape)
