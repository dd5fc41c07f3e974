from tests.support.encapsulations import WRAPPINGS
from tests.support.fuzzing import file_round, frames_round


def test_damaged_frames():
    for seed in range(2 * len(WRAPPINGS)):
        frames_round(seed)


def test_damaged_files():
    for seed in range(600):
        file_round(seed)
