"""The pieces that compiled code is written with, against NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest

from socpkern.ipm._envelope import factorise, make_envelope, substitute
from socpkern.ipm.native._tiles import add_products


@pytest.mark.parametrize("count", [1, 3, 4, 7, 8, 20])
@pytest.mark.parametrize("length", [1, 7, 8, 9, 23])
def test_a_product_changes_its_own_entries_and_no_other(count, length):
    rng = np.random.default_rng(0)
    matrix, out = rng.normal(size=(11, 25)), rng.normal(size=(21, 27))
    expected = out.copy()
    expected[:count, :length] -= matrix[:, :count].T @ matrix[:, 2 : 2 + length]
    add_products(count, length, 11, -1.0, matrix, matrix.ravel()[2:], 25, out, 27)
    np.testing.assert_allclose(out, expected, rtol=0.0, atol=1e-13)


@pytest.mark.parametrize("sizes", [(1, 0), (0, 9), (5, 17, 8, 3), (70, 64, 0), (230, 210, 9)])
def test_a_chain_with_a_border_is_solved(sizes):
    bounds = np.cumsum([0, *(size for size in sizes[:-1] if size), sizes[-1]])
    reach = np.minimum(np.append(bounds[2:], bounds[-1]), bounds[-2])
    matrix, rng, n = make_envelope(bounds, reach), np.random.default_rng(0), bounds[-1]
    i, j = np.triu_indices(n)
    in_border = j >= bounds[-2]
    stored = in_border | (j < reach.repeat(np.diff(bounds))[i])
    dense, b = np.zeros((n, n)), rng.normal(size=n)
    dense[i, j] = dense[j, i] = stored * rng.uniform(-1.0, 1.0, len(i)) + n * (i == j)
    places = np.where(in_border, matrix.border_origin[i], matrix.origin[i]) + j
    matrix.values.fill(0.0)
    matrix.values[places[stored]] = dense[i, j][stored]
    x = b.copy()
    assert factorise(matrix)
    substitute(matrix, x)
    np.testing.assert_allclose(x, np.linalg.solve(dense, b), atol=1e-14)


def test_compiling_works_with_numbas_jit_disabled_and_leaves_it_disabled(tmp_path):
    code = """
import numba, numpy as np
from socpkern.ipm._envelope import factorise, make_envelope, substitute
matrix, x = make_envelope(np.array([0, 1, 1]), np.array([1, 1])), np.array([2.0])
matrix.values.fill(4.0)
factorise(matrix)
substitute(matrix, x)
print(x[0], substitute.native.cache_hits, numba.config.DISABLE_JIT)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output == "0.5 0 1\n"
