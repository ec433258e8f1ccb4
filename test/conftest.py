import os
from pathlib import Path

import pytest


@pytest.fixture(scope='session')
def shared():
    """The folder of real recordings, which cannot be part of this repository."""
    folder = Path(os.environ.get('HANDEYE_SHARED', Path(__file__).resolve().parents[2] / 'shared'))
    if not (folder / 'data').is_dir():
        pytest.skip(f'no real recordings at {folder}: set HANDEYE_SHARED')
    return folder
