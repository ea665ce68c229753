"""The pattern of one setting, and least squares on some of its pixels.

    value = scale · blur(I(thickness, tilt, zoom · turn(place − centre))) + background
    variance = gain · value + (floor · value)²

The floor stands for the model's own error. Both are estimated from the residuals.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from mpibloch.arrays import Floats
from mpibloch.studies.fitting.pattern import rotated
from mpibloch.studies.sampler import Sampler

# A setting is a vector of these, in nm, mrad and radians. ZOOM is a logarithm, and BLUR a variance.
THICKNESS, TILT, CENTRE, TURN, ZOOM, SCALE, BACKGROUND, BLUR = 0, slice(1, 3), slice(3, 5), 5, 6, 7, 8, 9
CALIBRATION_ERROR = 0.03  # that the user's rotation and pixel size are taken to have
ANGLE_STEP, THICKNESS_STEP = 0.1, 0.2  # of the differences
LONGEST_MOVE = np.array([6, 0.7, 0.7, 0.7, 0.7, 0.03, 0.03])
HOPS = np.array([-1.2, -0.9, -0.6, -0.3, 0.3, 0.6, 0.9, 1.2])  # mrad
OUTLIER = 3.0  # standard deviations, beyond which a residual counts linearly


@dataclass(frozen=True)
class Noise:
    gain: float
    floor: float

    def sigma(self, values: Floats) -> Floats:
        level = np.maximum(values, max(self.gain / 2, 1e-5 * values.max()))
        return np.asarray(np.sqrt(self.gain * level + (self.floor * level) ** 2))

    @classmethod
    def estimated(cls, data: Floats, model: Floats, least_floor: float) -> "Noise":
        """By the likelihood of a Student distribution, which a few hot pixels do not move."""
        level = np.abs(model).mean()

        def noise(logs: Floats) -> Noise:
            return cls(level * np.exp(2 * logs[0]), float(np.hypot(least_floor, np.exp(logs[1]))))

        def cost(logs: Floats) -> float:
            sigma = noise(logs).sigma(model)
            return float(np.sum(np.log(sigma) + 15.5 * np.log1p(((data - model) / sigma) ** 2 / 30)))

        return noise(minimize(cost, [-3.0, -4.0], method="Nelder-Mead", bounds=[(-12, 3), (-12, 0)]).x)


@dataclass(frozen=True, eq=False)
class Trial:
    setting: Floats
    model: Floats
    slopes: Floats  # [pixel, parameter]


@dataclass(frozen=True, eq=False)
class PixelFit:
    sampler: Sampler
    places: Floats  # [pixel, 2]
    data: Floats
    expected: Floats  # a setting, and the errors that it is taken to have: infinite where nothing is known
    doubts: Floats
    smear: Floats | float = 0.0  # what a unit of the blur's variance adds to I

    def with_smear(self, setting: Floats, variance: float) -> "PixelFit":
        """From four points about each pixel, which match a Gaussian's moments along x and y to the fourth."""
        moves = np.sqrt(3 * variance) * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        points = (self.points(setting) + moves[:, None]).reshape(1, -1, 2)
        values = self.sampler(setting[[THICKNESS]], setting[None, TILT], points)["intensity"].reshape(5, -1)
        return replace(self, smear=(values[1:] - values[0]).sum(axis=0) / (6 * variance))

    def points(self, setting: Floats) -> Floats:
        return np.asarray(np.exp(setting[ZOOM]) * (self.places - setting[CENTRE]) @ rotated(setting[TURN]).T)

    def model(self, setting: Floats) -> Floats:
        values = self.sampler(setting[[THICKNESS]], setting[None, TILT], self.points(setting)[None])
        blurred = values["intensity"].ravel() + setting[BLUR] * self.smear
        return np.asarray(setting[SCALE] * blurred + setting[BACKGROUND])

    def trial(self, setting: Floats) -> Trial:
        points, steps = self.points(setting), ANGLE_STEP * np.eye(2)
        # A tilt that leaves the outgoing directions in place needs no new outgoing fields.
        tilts = setting[TILT] + np.vstack([[0, 0], steps, -steps, 0 * steps])
        moves = np.vstack([[0, 0], -steps, steps, steps])
        thickness = setting[THICKNESS] + np.array([0, THICKNESS_STEP])
        values = self.sampler(thickness, tilts, points + moves[:, None])["intensity"][0]
        plain, changes = values[0, 0], (values[0, 1:] - values[0, 0]).T / ANGLE_STEP
        ahead, behind, gradient = changes[:, :2], -changes[:, 2:4], changes[:, 4:]
        # Where a beam enters the incoming field the pattern jumps, and only the gentler side is a slope.
        sizes = [np.linalg.norm((side + gradient) / plain[:, None], axis=0) for side in (ahead, behind)]
        slopes = np.column_stack([
            (values[1, 0] - plain) / THICKNESS_STEP,
            np.where(sizes[0] < sizes[1], ahead, behind) + gradient,
            -np.exp(setting[ZOOM]) * gradient @ rotated(setting[TURN]),
            gradient[:, 1] * points[:, 0] - gradient[:, 0] * points[:, 1],
            (gradient * points).sum(axis=1),
        ])  # fmt: skip
        blurred, ones = plain + setting[BLUR] * self.smear, np.ones(len(plain))
        slopes = np.column_stack([setting[SCALE] * slopes, blurred, ones, setting[SCALE] * self.smear * ones])
        return Trial(setting, setting[SCALE] * blurred + setting[BACKGROUND], slopes)

    def moved(self, trial: Trial, setting: Floats) -> Trial:
        """At a nearby setting, with the old slopes."""
        return replace(trial, setting=setting, model=self.model(setting))

    def cost(self, trial: Trial, sigma: Floats) -> float:
        size = np.abs(self.data - trial.model) / sigma
        misfit = np.where(size < OUTLIER, size**2, OUTLIER * (2 * size - OUTLIER)).sum()
        return float(misfit + np.sum(((trial.setting - self.expected) / self.doubts) ** 2))

    def step(self, trial: Trial, sigma: Floats) -> tuple[Floats, Floats]:
        """Gauss and Newton's, no longer than the model stays linear; and the parameters' covariance."""
        residual = (self.data - trial.model) / sigma
        weights = np.sqrt(OUTLIER / np.maximum(np.abs(residual), OUTLIER))
        priors = np.diag(1 / self.doubts)
        design = np.vstack([trial.slopes * (weights / sigma)[:, None], priors])
        norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        normal = (design / norms).T @ (design / norms) + 1e-12 * np.eye(len(norms))
        covariance = np.linalg.inv(normal) / norms / norms[:, None]
        step = (
            covariance
            @ design.T
            @ np.concatenate([residual * weights, priors @ (self.expected - trial.setting)])
        )
        excess = max(1, *np.abs(step[:SCALE]) / LONGEST_MOVE, -2 * step[THICKNESS] / trial.setting[THICKNESS])
        return step / excess, covariance

    def hop(self, trial: Trial, noise: Noise) -> Trial:
        """Weak reflections ripple the cost along the tilt that is least fixed, so this looks along it."""
        sigma, setting = noise.sigma(trial.model), trial.setting
        loosest = np.linalg.eigh(self.step(trial, sigma)[1][TILT, TILT])[1][:, -1]
        tilts = setting[TILT] + np.outer(HOPS, loosest)
        points = np.broadcast_to(self.points(setting), (len(tilts), *self.places.shape))
        models = setting[SCALE] * self.sampler(setting[[THICKNESS]], tilts, points)["intensity"][0, 0]
        costs = [self.cost(replace(trial, model=model + setting[BACKGROUND]), sigma) for model in models]
        if min(costs) >= self.cost(trial, sigma):
            return trial
        setting = setting.copy()
        setting[TILT] = tilts[np.argmin(costs)]
        return self.descend(self.trial(setting), noise, 5)[0]

    def descend(self, trial: Trial, noise: Noise, rounds: int) -> tuple[Trial, bool]:
        """The best trial found, and whether it is a minimum. Slopes are renewed only after a long step."""
        fresh = trial.setting
        for _ in range(rounds):
            if (np.abs(trial.setting - fresh)[:SCALE] > LONGEST_MOVE / 4).any():
                trial = self.trial(fresh := trial.setting)
            sigma = noise.sigma(trial.model)
            step, covariance = self.step(trial, sigma)
            if (np.abs(step) < 0.3 * np.sqrt(np.diag(covariance))).all():
                return trial, True
            for length in (1, 0.35):
                nearby = self.moved(trial, trial.setting + length * step)
                if self.cost(nearby, sigma) < self.cost(trial, sigma):
                    trial = nearby
                    break
            else:
                return trial, True
        return trial, False
