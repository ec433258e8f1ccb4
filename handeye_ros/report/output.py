"""The output folder: result.json, and the report beside it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.stored.results import write_result
from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result


def save(
    result: Result,
    evidence: Evidence | Sequence[Evidence | None] | None,
    folder: PathLike,
    near: Sequence[PathLike] = (),
) -> tuple[Path, Path]:
    """Write result.json and report.html, and return their paths. Those they replace are kept in previous/.

    `evidence` is one camera's, or that of each camera of a cell. The URDF's meshes are sought from the paths `near`.
    """
    from handeye_ros.report.html import encoded_report

    folder = Path(folder).expanduser()
    result_path, report_path = folder / 'result.json', folder / 'report.html'
    write_result(result, result_path, {report_path.name: encoded_report(result, evidence, near)})
    return result_path, report_path
