import re
import runpy
from pathlib import Path

import handeye_ros

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / 'docs' / 'reference.md').read_text()


def test_the_reference_page_is_current():
    maker = runpy.run_path(str(ROOT / 'docs' / 'make_reference.py'))
    for page in maker['PAGES']:
        assert maker['current_page'](page) == page.read_text(), 'run python docs/make_reference.py'
    codes = [each.code for each in maker['all_codes']()]
    assert len(set(codes)) == len(codes)


def test_the_page_names_every_key_of_a_result_and_exactly_the_public_names():
    keys = handeye_ros.to_dict(handeye_ros.read_result(ROOT / 'test' / 'fixtures' / 'result_format_1.json'))
    assert [key for key in keys if f'`{key}`' not in PAGE.partition('## result.json')[2]] == []
    assert sorted(re.findall(r'^\| `(\w+)', PAGE.partition('## Python')[2], re.MULTILINE)) == handeye_ros.__all__
    assert all(callable(getattr(handeye_ros, name)) for name in handeye_ros.__all__)
