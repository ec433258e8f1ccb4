"""One package for two installers: colcon in a ROS 2 workspace, and pip anywhere."""

import sys
from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = 'handeye_ros'
MANIFEST = ElementTree.parse('package.xml')
NODES = ['tracker', 'pose_collector', 'sfm', 'calibrator', 'publisher', 'simulator', 'web']
PIP_REQUIREMENTS = [
    'aiohttp>=3.8',
    'av',
    'jinja2',
    'numpy>=1.21',
    'opencv-python-headless>=4.5.4',
    'pyarrow<26',  # later ones need NumPy 2 without saying so, and ROS on Ubuntu 24.04 has NumPy 1
    'pycollada',
    'pyyaml',
    'rosbags>=0.11.9',
    'scipy>=1.8',
    'tqdm',
    'trimesh<5',  # later ones cannot be imported with NumPy 1.21, which ROS on Ubuntu 22.04 has
]
# colcon runs these two commands, which pip's wheel build does not. There rosdep supplies the dependencies, and apt's
# OpenCV has no pip name: a requirement on one would make pkg_resources refuse to start the nodes.
BY_COLCON = bool({'install', 'develop'} & set(sys.argv))

setup(
    name=NAME,
    version=MANIFEST.findtext('version'),
    description=MANIFEST.findtext('description'),
    license=MANIFEST.findtext('license'),
    maintainer=MANIFEST.findtext('maintainer'),
    python_requires='>=3.10',
    packages=find_packages(include=[NAME, f'{NAME}.*']),
    package_data={'': ['py.typed', '*.urdf', '*.html', '*.j2', '*.css', '*.js', 'templates/*', 'static/*']},
    data_files=[
        ('share/ament_index/resource_index/packages', [f'resource/{NAME}']),
        (f'share/{NAME}', ['package.xml']),
        (f'share/{NAME}/launch', glob('launch/*.xml')),
        (f'share/{NAME}/config', glob('config/*')),
    ],
    install_requires=[] if BY_COLCON else PIP_REQUIREMENTS,
    extras_require={'test': ['hypothesis', 'matplotlib', 'playwright', 'pytest', 'urdf-parser-py']},
    entry_points={
        'console_scripts': [
            f'handeye = {NAME}.cli.main:main',
            *(f'{node}_node = {NAME}.nodes.main:{node}' for node in NODES),
        ]
    },
    zip_safe=False,
)
