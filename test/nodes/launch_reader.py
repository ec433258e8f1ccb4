"""Reads a launch file far enough to start the same executables with the same parameters, without `ros2 launch`."""

import re
from pathlib import Path
from xml.etree import ElementTree

import yaml

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENT = object()  # its key among the variables


def launched(file, environment=None, **arguments):
    """(node, namespace, parameters) for each of our nodes that a launch file starts. It changes `environment`."""
    values = {name: str(value) for name, value in arguments.items()} | {
        ENVIRONMENT: {} if environment is None else environment
    }
    return list(_walk(ElementTree.parse(ROOT / 'launch' / file).getroot(), values))


def _walk(parent, values):
    for element in parent:
        if not yaml.safe_load(_expand(element.get('if', 'true'), values)):
            continue
        if element.tag == 'set_env':
            values[ENVIRONMENT][element.get('name')] = _expand(element.get('value'), values)
        elif element.tag == 'unset_env':
            values[ENVIRONMENT].pop(element.get('name'), None)
        elif element.tag == 'let' or (element.tag == 'arg' and parent.tag == 'include'):
            values[element.get('name')] = _expand(element.get('value'), values)
        elif element.tag == 'arg' and element.get('name') not in values:
            values[element.get('name')] = _expand(element.get('default'), values)
        elif element.tag == 'include':
            yield from _walk(element, values)
            yield from _walk(ElementTree.parse(_expand(element.get('file'), values)).getroot(), values)
        elif element.tag == 'group':
            yield from _walk(element, values)
        elif element.tag == 'node':
            node = element.get('exec').removesuffix('_node')
            yield node, _expand(element.get('namespace'), values), dict(_parameters(element, values))


def _parameters(node, values):
    for parameter in node.findall('param'):
        if parameter.get('from'):
            document = yaml.safe_load(Path(_expand(parameter.get('from'), values)).read_text())
            yield from document['/**']['ros__parameters'].items()
        else:
            text = _expand(parameter.get('value'), values)
            yield parameter.get('name'), text if parameter.get('type') == 'str' else yaml.safe_load(text)


def _expand(text, values):
    text = text.replace('$(find-pkg-share handeye_ros)', str(ROOT))

    def value(match):
        known = values if match['kind'] == 'var' else values[ENVIRONMENT]
        return known[match['name']] if match['default'] is None else known.get(match['name'], match['default'])

    count = 1
    while count:
        text, count = re.subn(r'\$\((?P<kind>var|env) (?P<name>\w+)(?: (?P<default>\w+))?\)', value, text)
    return text
