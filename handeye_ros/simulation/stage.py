"""Everything that there is to see, and where it is at any time."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import props
from handeye_ros.simulation.camera import true_lens
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.jointed import JointedArm
from handeye_ros.simulation.motion import Motion
from handeye_ros.simulation.puppets import Puppet, arm_puppet, person_puppet
from handeye_ros.simulation.scene import TABLE_CENTRE, Body, base_from_links, build, scene_from_mover
from handeye_ros.simulation.solids import Capsule
from handeye_ros.simulation.world import World

_SECOND_ARM_ASIDE = 0.35  # metres between the middles of the two arms' work
_LANE = 0.7  # metres from what a camera watches to where a person walks
_TRIPOD_LANE = 0.45  # and towards a camera on a tripod, which may be only a metre away


class Stage:
    """The flat-faced bodies are painted in their order. The round ones go over all but those that ride on the hand."""

    def __init__(self, world: World) -> None:
        self._world, scenario = world, world.scenario
        self.scene = build(scenario)
        self.room = props.room(scenario.seed) if scenario.bare_arm else Body([])
        self._belt = props.belt(scenario) if scenario.conveyor else None
        self._thing = props.thing(scenario.seed) if world.motion.work else None
        self._gripper = props.Gripper(scenario.seed, true_lens(scenario)) if scenario.gripper else None
        #: The bodies that hide others or are often hidden, so that points on them have to be tested.
        self.props = [each for each in (self.room, self._belt, self._thing) if each and each.faces]
        self.props += self._gripper.bodies if self._gripper else []
        self.on_hand = [self.scene.held, self.scene.fingers, *(self._gripper.bodies if self._gripper else [])]

    def bodies(self, times: Array, base_from_camera: Array, mount: Array | None) -> list[tuple[Body, Array]]:
        """From back to front, the table first, each with its camera_from_body (n, 4, 4).

        `mount` (4, 4) is the camera's on the effector; None for a fixed one.
        """
        world, scene, actual = self._world, self.scene, self._world.base_from_effector(times)
        camera_from_base = rigid.invert(base_from_camera)
        camera_from_scene = camera_from_base @ world.base_from_scene_at(times)
        bodies = [(scene.table, camera_from_scene), (scene.clutter, camera_from_scene)]
        if self._belt:
            bodies.append((self._belt, camera_from_scene @ props.scene_from_belt(world.scenario, times)))
        if self._thing:
            bodies.append((self._thing, camera_from_scene @ self._scene_from_thing(times)))
        if scene.mover.faces:
            bodies.append((scene.mover, camera_from_scene @ scene_from_mover(times)))
        if mount is None and scene.link.faces:
            links = camera_from_base[:, None] @ base_from_links(world.skeleton(times))
            distances = np.linalg.norm(rigid.apply(links, np.array([0.0, 0.0, 0.5])), axis=2).mean(axis=0)
            return bodies + [(scene.link, links[:, index]) for index in np.argsort(-distances)]
        bodies.append((scene.held, camera_from_base @ actual @ world.motion.effector_from_tool))
        if mount is None:
            return [*bodies, (scene.fingers, camera_from_base)]
        camera_from_first = np.tile(rigid.invert(mount) @ world.motion.parent_from_camera, (len(times), 1, 1))
        bodies.append((scene.fingers, camera_from_first))
        if self._gripper:
            closed = world.motion.work.closed(times) if world.motion.work else np.zeros(len(times))
            camera_from_first = camera_from_base @ actual @ world.motion.parent_from_camera
            bodies += zip(self._gripper.bodies, camera_from_first @ self._gripper.poses(closed), strict=True)
        return bodies

    def solids(self, times: Array, fixed: bool) -> tuple[list[Capsule], Array]:
        """The capsules, and scene_from_capsule (n, c, 4, 4). Only a fixed camera sees the robot's own."""
        puppets = [each for each in self._puppets if fixed or not each.capsules[0].link]
        poses = [np.zeros((len(times), 0, 4, 4)), *(each.poses(times) for each in puppets)]
        return [capsule for each in puppets for capsule in each.capsules], np.concatenate(poses, axis=1)

    def _scene_from_thing(self, times: Array) -> Array:
        world, work, middle = self._world, self._world.motion.work, rigid.make(np.eye(3), TABLE_CENTRE)
        assert work

        def effector(at: Array) -> Array:
            return rigid.invert(world.base_from_scene_at(at) @ middle) @ world.base_from_effector(at)

        at_holds = effector(np.minimum(work.holds.ravel(), world.end)).reshape(-1, 2, 4, 4)
        return middle @ work.thing(times, effector(times), at_holds)

    @cached_property
    def _puppets(self) -> list[Puppet]:
        world, scenario, puppets = self._world, self._world.scenario, []
        if scenario.person:
            puppets.append(self._person())
        if scenario.second_arm:
            puppets.append(self._second_arm())
        if scenario.bare_arm and world.arm:
            puppets.append(arm_puppet(world.arm, lambda at: rigid.invert(world.base_from_scene_at(at)), scenario.seed))
        return puppets

    def _person(self) -> Puppet:
        """Behind the arm and in front of it, for a camera on a tripod; otherwise with a hand over the table."""
        scenario = self._world.scenario
        if not scenario.bare_arm:
            turns = rigid.exp(np.outer(stream('lanes', scenario.seed).uniform(-np.pi, np.pi, 3), [0, 0, 1]))
            return person_puppet(scenario.seed, rigid.make(turns, TABLE_CENTRE - _LANE * turns[:, :, 1]), 1.2 * _LANE)
        camera, target = self._world.tripod
        outward = (camera[:3, 3] - target) * [1, 1, 0]
        turn = rigid.exp([0.0, 0.0, np.arctan2(outward[1], outward[0]) + np.pi / 2])
        places = target * [1, 1, 0] + np.outer([_LANE, -_TRIPOD_LANE], turn[:, 1])
        return person_puppet(scenario.seed, rigid.make(turn, places), 0.25)

    def _second_arm(self) -> Puppet:
        """One of the same make, across the table, at other work."""
        world, random = self._world, stream('second arm', self._world.scenario.seed)
        scenario = replace(world.scenario, seed=int(random.integers(2**32)), motion='pick_place', stills=0, poses=None)
        arm = JointedArm(scenario, Motion(scenario), world.start, world.end)
        turn = rigid.exp([0.0, 0.0, np.pi + random.uniform(-0.5, 0.5)])
        away = TABLE_CENTRE - rigid.invert(world.base_from_scene)[:3, 3]
        middle = TABLE_CENTRE + _SECOND_ARM_ASIDE * arm.scale * away / np.linalg.norm(away)
        scene_from_base = rigid.make(turn, middle - turn @ TABLE_CENTRE) @ rigid.invert(arm.base_from_scene)
        return arm_puppet(arm, lambda at: np.tile(scene_from_base, (len(at), 1, 1)), scenario.seed, own=False)
