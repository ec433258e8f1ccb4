"""The one model of the error in the poses that a robot reports: a step of the effector at each view.

Part of it is new at every pose (encoders, vibration, interpolation). Part is shared by nearby poses (wrong link
lengths, sag), and does not average away however many views there are: a Gaussian process over the poses, with a long
range and a short one. The data gives each part's size, in translation and in rotation.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from handeye_ros.findings.solving import Solving
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Prior
from handeye_ros.unknowns.cell import BASE, EFFECTOR, Cell
from handeye_ros.unknowns.declaration import ROBOT, Estimate, Rows, Unknown

ROBOT_ERROR = 'robot error'
#: Poses this far apart, in metres or in radians, share about half of the smooth error.
_SMOOTH_DISTANCE, _SMOOTH_ANGLE = 0.25, 0.6
#: The range of each part, relative to that, and what a user would call it.
RANGES = {'independent': 0.0, 'local': 0.25, 'smooth': 1.0}
_WORDS = {
    'independent': 'jitter',
    'local': 'an error that changes quickly with the pose',
    'smooth': 'an error that changes slowly with the pose',
    'exact': 'none that shows',
}
#: The typical sigma of each part, in metres and radians. Few views cannot tell the parts apart, so they are taken to be
#: in this proportion to within a factor; the whole may be far larger or smaller.
_TYPICAL, _SPREAD = {'translation': 1e-4, 'rotation': 2e-4}, np.log(3.0)
#: A wrong zero of the first or last joint moves the base or the effector alike in every pose, and passes for another
#: mount. The other joints' zeros leave a smooth error, most of which the fit takes up. For each metre and each radian
#: of what shows, these are the metres and the radians that do not, as on simulated arms of six joints.
#: On a small arm with few joints, the turns that they leave change at the short range too.
_UNSEEN = {('smooth', 'translation'): (0.5, 6.0), ('smooth', 'rotation'): (0.0, 2.0), ('local', 'rotation'): (0.0, 2.0)}
#: A part shows if it accounts for more than this many of the data's degrees of freedom.
SHOWN_FREEDOM = 3.0
#: A robot that is off by more than this, in metres and radians along one axis, is worth a warning.
_SLOPPY = 0.005, np.radians(0.7)


class RobotError(Unknown):
    """Its priors start ten times wider than is typical."""

    name, unit, per, source, order = ROBOT_ERROR, 'm and rad', 'view', ROBOT, 80
    key, stored, applied = 'robot_model', str, False

    def size(self, chain: KinematicChain | None) -> int:
        return 6

    def priors(self, cell: Cell) -> dict[str, Prior]:
        poses, priors = cell.base_from_effector, {}
        for part, relative_range in RANGES.items():
            root: Array = np.eye(len(poses))
            if relative_range:
                root = np.linalg.cholesky(pose_kernel(poses, relative_range) + 1e-9 * root)
            for half, (kind, typical) in enumerate(_TYPICAL.items()):
                shape = np.kron(root, np.eye(6)[:, 3 * half : 3 * half + 3])
                priors[prior_name(part, kind)] = Prior(ROBOT_ERROR, shape, 10 * typical, typical, _SPREAD, ROBOT_ERROR)
        if cell.chain is None:  # otherwise the joints' own priors say this
            steps = {EFFECTOR: rigid.turning(poses[:, :3, :3]), BASE: rigid.lever(poses[:, :3, 3])}
            for which, sizes in _UNSEEN.items():
                ends = [
                    steps[link].reshape(-1, 6) * np.repeat(sizes, 3) for link in {each.link for each in cell.cameras}
                ]
                priors[prior_name(*which)] = replace(priors[prior_name(*which)], unseen=np.hstack(ends))
        return priors

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        fit = estimate.choice.fit
        freedoms = {
            part: sum(fit.freedoms.get(prior_name(part, kind), np.inf) for kind in _TYPICAL) for part in RANGES
        }  # a part that is no prior here is in the poses' own noise
        parts = [part for part, freedom in freedoms.items() if freedom > SHOWN_FREEDOM]
        translation, rotation = total_sigmas(fit.sigmas)
        result = result.with_value(self.key, ' + '.join(parts or ['exact']))
        if not estimate.cell.sensors[camera].lens or (translation < _SLOPPY[0] and rotation < _SLOPPY[1]):
            return result
        cause = (
            f'Robot and camera disagree by about {1e3 * translation:.0f} mm and {np.degrees(rotation):.1f} deg, which '
            'the error bars allow for'
        )
        remedy = 'check that the poses are measured, not commanded, and that the mount is rigid'
        return result.warned(Solving.SLOPPY_ROBOT(cause, remedy, translation=translation, rotation=rotation))

    def rows(self, result: Result) -> Rows:
        parts, _, absorbed = (result.robot_model or '').partition(', ')
        words = ', '.join(_WORDS.get(part, part) for part in parts.split(' + '))
        return [("arm's own error", words + '; the transform makes up for its average' * bool(absorbed))] * bool(parts)


def prior_name(part: str, kind: str) -> str:
    """That of the 'translation' or the 'rotation' of one of the RANGES."""
    return f'{ROBOT_ERROR}: {part} {kind}'


def sigmas_for(translation: float, rotation: float) -> dict[str, float]:
    """The priors' sigmas if each part has these metres and radians."""
    sizes = dict(zip(_TYPICAL, (translation, rotation), strict=True))
    return {prior_name(part, kind): size for part in RANGES for kind, size in sizes.items()}


def total_sigmas(sigmas: Mapping[str, float]) -> tuple[float, float]:
    """The sigma of one pose along an axis and about one, in metres and radians, over the parts that are given."""
    totals = [np.linalg.norm([sigmas.get(prior_name(part, kind), 0.0) for part in RANGES]) for kind in _TYPICAL]
    return float(totals[0]), float(totals[1])


def kernel_places(base_from_effector: Array) -> Array:
    """Points (n, 12), in ranges of the smooth error. Chords between rotations keep a kernel positive."""
    return rigid.places(base_from_effector, _SMOOTH_DISTANCE / _SMOOTH_ANGLE) / _SMOOTH_DISTANCE


def pose_kernel(base_from_effector: Array, relative_range: float = 1.0, others: Array | None = None) -> Array:
    """The correlation (n, m) of the error between poses (n, 4, 4) and others (m, 4, 4), or themselves: Matern 3/2."""
    distance = np.sqrt(3) * cdist(
        kernel_places(base_from_effector), kernel_places(base_from_effector if others is None else others)
    )
    return (1 + distance / relative_range) * np.exp(-distance / relative_range)
