"""The journal's state, as the notes of checkpoint format 1."""

import json

import numpy as np
import pytest

from psimpi.dense.journal import Journal, State
from psimpi.dense.seed_plan import SeedPlan
from psimpi.operators.structure import Structure
from psimpi.tasks import Level, Snapshot

PLAN = {"scaling": 3, "shift": 1.5, "degree": 20, "sparse": True, "rough_from": 21}
FRAME = {"order": [1, 0], "exponents": None}
CHAIN = {"frame": FRAME, "extended": 0, "shortcuts": True, "plan": PLAN, "tiles": 0.5}
NOTES = {
    "paper": {"norm": 30.0, "plan": {"scaling": 3}, "stage": "paper", "levels": []},
    "chain": {**CHAIN, "rational": False, "stage": "inversion", "levels": []},
    "rational start": {**CHAIN, "rational": True, "stage": "chain", "levels": []},
}


@pytest.mark.parametrize("route", NOTES)
def test_notes_without_a_route_show_it_by_their_other_keys(route):
    assert Journal("", resume=Snapshot(1, {}, NOTES[route])).state.route == route
    assert State.from_notes(NOTES[route]).to_notes() == {**NOTES[route], "route": route}


def test_the_state_survives_json():
    levels = [Level(0, "seed", 1.0, residuals=(0.5,), updates=(0.25,))]
    state = State("chain", scaling=3, plan=SeedPlan(**PLAN), stage="chain", levels=levels)
    assert State.from_notes(json.loads(json.dumps(state.to_notes()))) == state


def test_a_later_pass_keeps_the_route_and_the_frame():
    seen = []
    journal = Journal("rational start", seen.append)
    journal.state.frame, journal.state.rational = Structure(order=np.array([1, 0])), True
    journal.begin_pass(extended=1)
    journal.mark("chain", "seed, level 0", {})
    assert seen[0].snapshot.notes["route"] == "rational start"
    assert seen[0].snapshot.notes["frame"] == FRAME
