"""Programs written against any release keep working: see record.py."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import record
from helpers import assert_close

RECORDS = sorted((Path(__file__).parent / "releases").glob("*.json"))
pytestmark = pytest.mark.filterwarnings("ignore::needlet_plugin.NeedletWarning")
results, command_output = functools.cache(record.results), functools.cache(record.command_output)


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_names_and_signatures(released):
    now = record.names()
    assert set(released["names"]) <= set(now)
    for name, old in released["names"].items():
        if old is None:
            continue
        new = {entry[0]: (place, *entry[1:]) for place, entry in enumerate(now[name])}
        for place, (argument, kind, default) in enumerate(old):
            found = new.pop(argument)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert found[:2] == (place, kind), (name, argument)
            assert default in (None, found[2]), (name, argument)
        required = [k for k, (_, kind, default) in new.items() if not default and "VAR" not in kind]
        assert not required, name


def test_flags(released):
    now = record.flags()
    assert {flag: now.get(flag) for flag in released["flags"]} == released["flags"]
    commands = {flag.split()[0] for flag in released["flags"]}
    added = [flag for flag in now if flag.split()[0] in commands and flag not in released["flags"]]
    assert not [flag for flag in added if now[flag][2]]


@pytest.mark.parametrize("command", record.COMMANDS)
def test_json_keys_and_files(released, command, request):
    if command == "compare":
        request.getfixturevalue("nmt")
    found = command_output(command, *record.COMMANDS[command])
    assert set(released["output"].get(command, ())) <= set(found)


def test_results(released):
    for name, values in released["exact"].items():
        assert_close(results()["exact"][name], np.array(values), 1e-8)
    # A release may draw other skies for its scale masks and null laws, as another seed does.
    for name, values in released["drawn"].items():
        change = np.abs(np.subtract(results()["drawn"][name], values))
        allowed = np.full(np.shape(values), 0.25)
        if name.endswith("functional z"):
            allowed[0, 2] = 0.6  # H_4 of a dozen modes: 0.1.0 gives -0.44 to -1.07 over seven seeds
        assert (change <= allowed).all(), name
