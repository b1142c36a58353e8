"""Other programs read the UAI that we write, and find our optimum.

These run where `pip install pytoulbar2 pygms` has been done. Each peer gets a process of its own,
because toulbar2 keeps global state.
"""

import importlib.util
import json
import math
import subprocess
import sys

import numpy as np
import pytest

import tcbo_torch as tcbo
from tests.files.samples import SAMPLES, all_scores

# Each defines `best(path)`, an optimal assignment.
PEERS = {
    "pytoulbar2": """
import pytoulbar2
def best(path):
    problem = pytoulbar2.CFN()
    problem.Read(path)
    return problem.Solve()[0]
""",
    "pygms": """
import pygms
def best(path):
    model = pygms.GraphModel(pygms.readUai(path))
    return model.joint().argmax()
""",
}


def models(saved):
    rng = np.random.default_rng(0)
    scopes = [(2, 0, 1), (4, 3), (1, 4), (), (3, 2)]
    states = np.array([3, 4, 2, 1, 3, 2])
    factors = [(scope, rng.normal(size=states[list(scope)])) for scope in scopes]
    factors[0][1][1, :, 2] = -math.inf
    mixed = tcbo.factor_graph(states, factors)
    yield from (mixed, mixed.condition({0: 1}), tcbo.spin_glass((3, 4)))
    for kind in "uai", "fg", "bif", "maxcut", "ising":
        yield tcbo.read(saved(SAMPLES[kind].text), format=SAMPLES[kind].format)


@pytest.mark.parametrize(
    ("peer", "suffix"), [("pytoulbar2", "uai"), ("pytoulbar2", "LG"), ("pygms", "uai")]
)
def test_a_peer_finds_our_optimum_in_our_file(peer, suffix, saved, tmp_path):
    if not importlib.util.find_spec(peer):
        pytest.skip(f"{peer} is not installed")
    script = PEERS[peer] + "import json, sys\nprint(json.dumps(list(map(int, best(sys.argv[1])))))"
    for model in models(saved):
        path = tmp_path / f"ours.{suffix}"
        tcbo.write(model, path)
        done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        theirs = json.loads(done.stdout.splitlines()[-1])
        assert model.score(theirs).item() == pytest.approx(all_scores(model).max(), abs=1e-9)
