import numpy as np

from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.words import big16, big32, big64, byte, fold, little16, little32, mix


def read_all(data, at):
    return (
        byte(data, at),
        big16(data, at),
        big32(data, at),
        little16(data, at),
        little32(data, at),
        mix(at, big64(data, at)),
        fold(big64(data, at), big64(data, 0)),
    )


def test_the_instructions_give_what_the_definitions_do():
    data, compiled = np.random.default_rng(0).integers(0, 256, 200, np.uint8), kernel(read_all)
    for at in range(len(data) - 7):
        assert compiled(data, at) == read_all(data, at)
