"""Where the gradients of a simulated scanner really go: delays, another angle rule, and skipped steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..repair.finding import Fault
from ..scan import finite_array
from .angle_rules import AngleRule
from .choices import CARTESIAN, require_between, require_whole
from .faults import delayed
from .trajectories import Sampling


@dataclass(frozen=True)
class Delay:
    """The lag of the gradients in samples: a symmetric matrix, with the cross term off its diagonal."""

    x: float
    y: float
    cross: float = 0.0

    @classmethod
    def checked(cls, delay: Sequence[float], sampling: str, samples: int, fault: str | None) -> "Delay":
        if fault == "gradient-delay":
            raise InputError("delay and fault 'gradient-delay' exclude each other: give one")
        if sampling in CARTESIAN:
            raise InputError("delay needs spokes or spirals; for lines, see fault 'gradient-delay' and ghost shift")
        lags = finite_array("delay", delay, np.float64)
        if lags.shape not in ((2,), (3,)) or (sampling == "spiral" and lags.size == 3):
            raise InputError(f"delay must be X Y in samples, or for spokes X Y CROSS, not {lags.ravel()[:6].tolist()}")
        if (most := np.abs(lags).max()) > samples / 8:
            raise InputError(f"a gradient delay of {most} samples is more than an eighth of the readout")
        return cls(*lags.tolist())

    def __neg__(self) -> "Delay":
        return Delay(-self.x, -self.y, -self.cross)

    def applied(self, coord: np.ndarray, img_shape: Sequence[int], *, from_rest: bool = False) -> np.ndarray:
        """Where the samples lie. The cross term is one of cycles per pixel, which are the same along x and y."""
        late = coord.astype(np.float32)
        for axis, other, lag in ((-1, -2, self.x), (-2, -1, self.y)):
            late[..., axis] = delayed(coord[..., [axis]], lag, from_rest=from_rest)[..., 0]
            late[..., axis] -= self.cross * np.gradient(coord[..., other], axis=2) * img_shape[axis] / img_shape[other]
        return late

    def truth(self) -> Fault:
        return Fault(
            "gradient delay",
            f"The gradients lag by {self.x:g} samples along x and {self.y:g} along y.",
            {"x_samples": self.x, "y_samples": self.y, "cross_samples": self.cross},
        )


@dataclass(frozen=True)
class Gradients:
    """What the scanner plays when `plan` is stated. `rule` is None if it keeps to the plan's."""

    plan: Sampling
    rule: AngleRule | None
    rule_name: str | None
    skipped_steps: int
    half_spokes: bool
    delay: Delay | None

    @classmethod
    def checked(
        cls,
        plan: Sampling,
        fault: str | None,
        size: float,
        *,
        delay: Sequence[float] | None,
        angle_step: float | None,
        angle_rule: str | None,
        skipped_steps: int,
    ) -> "Gradients":
        """From the options of `simulate_scan`; `fault` and its `size` have been checked."""
        require_whole("skipped steps", skipped_steps, 10**4)
        angles = [angle_step is not None, angle_rule is not None, fault in ("wrong-angle", "rounded-angle")]
        if plan.name in CARTESIAN and (any(angles) or skipped_steps):
            raise InputError(f"angle step, angle rule and skipped steps need spokes or spirals, not {plan.name!r}")
        if sum(angles) > 1:
            raise InputError("angle step, angle rule and the faults of the angle exclude each other: give one")
        if fault == "half-spokes" and plan.partial_echo < 1:
            raise InputError("half spokes start at the centre of k-space, so they cannot have a partial echo")
        rule = None if angle_rule is None else AngleRule.named(angle_rule, plan.readouts)
        if angle_step is not None:
            require_between("angle step", angle_step, -360, 360, "degrees")
            rule = AngleRule(float(angle_step))
        elif angles[2]:
            stated = plan.angle_rule
            rule = replace(stated, step=stated.step + size if fault == "wrong-angle" else round(stated.step))
        lag = None if delay is None else Delay.checked(delay, plan.name, plan.samples, fault)
        lag = Delay(size, size) if fault == "gradient-delay" else lag
        return cls(plan, rule, angle_rule, int(skipped_steps), fault == "half-spokes", lag)

    def measured_coord(self, planned: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Of the readouts with the running `numbers` (frames, readouts). Lines stay those that were planned."""
        plan, coord = self.plan, planned
        if plan.name not in CARTESIAN:
            numbers = numbers + self.skipped_steps * (numbers // plan.readouts + 1)
            coord = plan.turned((self.rule or plan.angle_rule).degrees(numbers, plan.readouts))
        if self.half_spokes:
            coord = (coord - coord[:, :, :1]) / 2
        if self.delay is not None:
            coord = self.delay.applied(coord, plan.grids.image, from_rest=plan.name == "spiral")
        return coord

    def truth(self) -> Iterator[Fault]:
        """The delay of a Cartesian line is a phase across the image, which leaves nothing to find."""
        if self.plan.name in CARTESIAN:
            return
        if self.delay is not None:
            yield self.delay.truth()
        if self.rule not in (None, self.plan.angle_rule) or self.skipped_steps:
            step = (self.rule or self.plan.angle_rule).step
            yield angle_truth(step, rule=self.rule_name, skipped_steps=self.skipped_steps)
        if self.half_spokes:
            yield HALF_SPOKES


HALF_SPOKES = Fault("half spokes", "The spokes start at the centre of k-space.")


def angle_truth(step: float, **values: object) -> Fault:
    sentence = f"The readouts turn by {step:.6g} degrees each."
    return Fault("wrong angle step", sentence, {"step_degrees": float(step), **values})
