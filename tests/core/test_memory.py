import numpy as np
import pytest

from estlib.core.memory import HUGE_PAGE, empty


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("shape", [(0, 3), (5, 3), (HUGE_PAGE // 4,), (70_001, 3, 3)])
def test_empty_is_an_ordinary_array_and_a_large_one_is_aligned(shape, kind):
    array = empty(shape, kind)
    array[:] = 1
    assert (array.shape, array.dtype, array.sum()) == (shape, kind, np.prod(shape))
    assert array.flags.c_contiguous
    assert array.nbytes < 2 * HUGE_PAGE or array.ctypes.data % HUGE_PAGE == 0
