import pickle

import numpy as np
import pytest

from kaa_ray.distributed.packing import pack

GRID = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize(
    "array",
    [GRID, GRID.T, GRID[:, ::2], GRID[:0], GRID > 5, np.array(7), np.array([None, "text"])],
)
def test_an_array_comes_back_equal_writable_and_shared(array):
    array = array.view()
    array.flags.writeable = False
    first, second = pickle.loads(pack([array, array]))
    assert first is second
    assert (first.dtype, first.shape, first.tolist()) == (array.dtype, array.shape, array.tolist())
    assert first.flags.writeable and first.flags.aligned


def test_code_that_cannot_be_imported_travels_too():
    assert pickle.loads(pack({"law": lambda x: 2 * x}))["law"](4) == 8
