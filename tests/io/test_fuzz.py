"""A quick slice of drivers/checks/fuzz_readers.py."""

import pytest

from checks.fuzz_readers import MATRIX, damage, fault, samples
from models.sample_files import FORMATS
from psimpi.io.reading import Hints, open_square

# A MAT-file or workbook is read in a child process, which is slow to start.
IN_A_CHILD = ("mat-", "xlsx")
NAMES = [
    pytest.param(name, marks=[pytest.mark.slow] * name.startswith(IN_A_CHILD)) for name in FORMATS
]


@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", NAMES)
def test_a_sample_is_read_and_its_damaged_copies_are_handled(tmp_path, name):
    whole, path = samples(tmp_path, [name])[name], tmp_path / name
    assert open_square(str(path), Hints()).whole().tolist() == MATRIX.toarray().tolist()
    for seed in range(4 if name.startswith(IN_A_CHILD) else 25):
        path.write_bytes(data := damage(whole, seed))
        assert fault(path, FORMATS[name].states_size and whole.startswith(data)) is None, seed


def test_a_wrong_matrix_is_noticed(tmp_path):
    FORMATS["npy"].write(tmp_path / "a", 2 * MATRIX)
    assert "wrong matrix" in fault(tmp_path / "a", must_be_right=True)
