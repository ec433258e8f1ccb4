"""The report: one HTML file that needs no network, for a full, a partial or a failed result."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from handeye_ros.formats.common.files import PathLike
from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result
from handeye_ros.report import estimates, figures, scene, tables
from handeye_ros.report.overlay import overlay

#: One camera's evidence, or that of each camera of a cell.
Evidences = Evidence | Sequence[Evidence | None] | None


def encoded_report(result: Result, evidence: Evidences, near: Sequence[PathLike] = ()) -> bytes:
    """The contents of report.html. Without evidence, as from poses alone, it has no pictures."""
    # A file name that is not UTF-8 reaches us with lone surrogates in it.
    return render(result, evidence, near).encode('utf-8', 'replace')


def render(result: Result, evidence: Evidences, near: Sequence[PathLike] = ()) -> str:
    """The page. Every name and message in it is escaped. The URDF's meshes are sought from the paths `near`."""
    given = [*(evidence if isinstance(evidence, Sequence) else [evidence]), *[None] * len(result.cameras)]
    cameras = list(zip(result.each_camera, given or [None], strict=False))
    seen = [(camera, each) for camera, each in cameras if each is not None and len(each.observations.view)]
    drawn = min(seen, key=lambda pair: pair[0].mount != 'eye_in_hand', default=None)
    return template().render(
        cameras=[{**_camera(*each), 'arm': _arm(*each, result.robot_description, near)} for each in cameras],
        joints=estimates.arm(result),
        origins=estimates.origins(result),
        sources=estimates.SOURCES,
        snippets=tables.snippets(result),
        scene=drawn and scene.of(result, *drawn),
        scene_camera=drawn and drawn[0],
    )


def _camera(result: Result, evidence: Evidence | None) -> dict[str, Any]:
    solved = result.status != 'failed' and result.transform is not None
    return {
        'result': result,
        'headline': tables.headline(result),
        'axes': tables.axes(result) if solved else [],
        'open_parts': tables.open_parts(result),
        'budget': estimates.budget(result),
        'lens': estimates.lens(result),
        'corrected': bool(estimates.arm(result)),
        'comparison': tables.linear_against_refined(result),
        'facts': tables.facts(result, evidence),
        'figures': figures.of(evidence) if evidence is not None and len(evidence.observations.view) else None,
    }


def _arm(
    result: Result, evidence: Evidence | None, description: str, near: Sequence[PathLike]
) -> dict[str, Any] | None:
    views = evidence.keyframes if evidence else ()
    if not (drawn := overlay(result, description, views, near)):
        return None
    names = figures.names_of(views)
    return {
        **drawn._asdict(),
        'pictures': [(names[view], base64.b64encode(jpeg).decode()) for view, jpeg in drawn.pictures],
    }


@lru_cache(maxsize=1)
def template() -> Template:
    """The compiled page, which takes a tenth of a second the first time."""
    loader = FileSystemLoader(Path(__file__).with_name('templates'))
    options = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return options.get_template('report.html')
