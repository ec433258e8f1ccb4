"""A point that rides on a link lies near that link's bones, which the chain gives without any mesh.

residual = whitening[link] @ (point_in_link - centre[link]) / looseness
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from handeye_ros.factors.seen_points import POINTS
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Points
from handeye_ros.optimize.problem import Jacobian, Values
from handeye_ros.unknowns.cell import EFFECTOR

#: The sigma of a link's surface around its bones, as a share of the arm's length, and the least in metres.
_GIRTH, _LEAST_GIRTH = 0.055, 0.035
#: The effector carries tools and loads of which the chain knows nothing, so its sigma is this many times that.
_TOOL = 1.6
#: A camera sees one side of a link, so all its points together say no more of where it is than this many would.
_INDEPENDENT = 4.0
#: A homogeneous point with less weight than this counts as that far away.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Bodies:
    """A Gaussian for each link that moves. Row k is link k + 1, and the last is the effector."""

    centres: Array  # (links, 3) in the link's frame
    whitening: Array  # (links, 3, 3)

    @staticmethod
    def of(chain: KinematicChain) -> Bodies:
        """A link reaches to the next joint. It may also reach back along its own axis, as a forearm does."""
        bones = chain.between[:, :3, 3]
        girth = max(_GIRTH * float(np.linalg.norm(bones[1:], axis=1).sum() + abs(bones[0, 2])), _LEAST_GIRTH)
        centres, covariances = [], []
        for index, joint in enumerate(chain.joints):
            back = -(joint.axis @ chain.between[index, :3, :3].T @ bones[index]) * joint.axis * (index > 0)
            ends, last = np.array([back, np.zeros(3), bones[index + 1]]), index + 1 == len(chain.joints)
            if last:
                ends = (ends - bones[-1]) @ chain.between[-1, :3, :3]
            centres.append(ends[2] if last else (ends[0] + ends[2]) / 2)
            covariances.append(np.cov(ends.T) / 3 + (girth * (_TOOL if last else 1.0)) ** 2 * np.eye(3))
        return Bodies(np.array(centres), np.linalg.inv(np.linalg.cholesky(np.array(covariances))))

    @property
    def links(self) -> Array:
        """The link (links,) of each row."""
        return np.append(np.arange(1, len(self.centres)), EFFECTOR)


@dataclass(frozen=True, eq=False)
class NearLink:
    """For k of the points."""

    point: Array  # (k,)
    bodies: Bodies  # a row for each, in the points' world
    loss_width: float = np.inf

    @staticmethod
    def of(point: Array, links: Array, chain: KinematicChain, worlds: Array, noise: float = 1.0) -> NearLink:
        """For points (k,) on these links (k,), each in its link_from_world (k, 4, 4).

        `noise` is the problem's, which is of the pixels, and so is taken out here.
        """
        bodies, rows = Bodies.of(chain), np.where(links == EFFECTOR, len(chain.joints), links) - 1
        looseness = np.sqrt(np.maximum(np.bincount(rows)[rows] / _INDEPENDENT, 1.0)) / noise
        whitening = bodies.whitening[rows] @ worlds[:, :3, :3] / looseness[:, None, None]
        return NearLink(point, Bodies(rigid.apply(rigid.invert(worlds), bodies.centres[rows]), whitening))

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        points = values[POINTS][self.point].T
        weight = np.copysign(np.maximum(np.abs(points[3]), _LEAST_WEIGHT), points[3])
        places, whitening = points[:3] / weight, self.bodies.whitening.transpose(1, 2, 0)
        residuals = np.einsum('aim,im->am', whitening, places - self.bodies.centres.T)
        if POINTS not in wanted:
            return residuals, {}
        by_weight = -np.einsum('aim,im->am', whitening, places) / weight
        return residuals, {POINTS: Jacobian(Points.by_step(points, whitening / weight, by_weight), self.point)}
