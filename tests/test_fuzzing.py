"""Each mutated file gives a result or one message."""

from .fuzzing import outcome

ONCE_FAULTY = (101295, 105011)


def test_mutated_files(tmp_path):
    were_read = [outcome(seed, tmp_path) for seed in (*ONCE_FAULTY, *range(800))]
    assert 0.1 < sum(were_read) / len(were_read) < 0.9
