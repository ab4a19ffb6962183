"""Values as bytes, for their way between processes.

Ray would hand arrays over read-only, and numba would compile every kernel again for those.
"""

import copyreg
import io
import pickle
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ray import cloudpickle


def _reduce_array(array: NDArray[Any]) -> str | tuple[Any, ...]:
    """Pieces hold many tiny arrays, for which numpy's own way takes three times as long."""
    if array.size and array.flags.c_contiguous and array.dtype.kind in "fib":
        return np.ndarray, (array.shape, array.dtype, bytearray(array.data))
    return array.__reduce__()


def pack(value: object) -> bytes:
    """For ``pickle.loads``. What another process could not import, such as a strategy from a user's
    script, travels with its code."""
    file = io.BytesIO()
    pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduce_array}
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        pickler.dump(value)
        if b"__main__" not in (data := file.getvalue()):
            return data
    return bytes(cloudpickle.dumps(value))
