"""The report: one HTML file that needs no network, for a full, a partial or a failed result."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from handeye_ros.formats.common.files import PathLike, write_atomic
from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result
from handeye_ros.report import figures, tables


def write_report(result: Result, evidence: Evidence | None, path: PathLike) -> None:
    """Write the report atomically. Without evidence, as from poses alone, it has no pictures."""
    # A file name that is not UTF-8 reaches us with lone surrogates in it.
    write_atomic(path, render(result, evidence).encode('utf-8', 'replace'))


def render(result: Result, evidence: Evidence | None) -> str:
    """The page. Every name and message in it is escaped."""
    solved = result.status != 'failed' and result.transform is not None
    return template().render(
        result=result,
        headline=tables.headline(result),
        axes=tables.axes(result) if solved else [],
        open_parts=tables.open_parts(result),
        snippets=tables.snippets(result),
        comparison=tables.linear_against_refined(result),
        facts=tables.facts(result, evidence),
        figures=figures.of(result, evidence) if evidence is not None and len(evidence.observations.view) else None,
    )


@lru_cache(maxsize=1)
def template() -> Template:
    """The compiled page, which takes a tenth of a second the first time."""
    loader = FileSystemLoader(Path(__file__).with_name('templates'))
    options = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return options.get_template('report.html')
