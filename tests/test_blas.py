"""BLAS on views, against NumPy."""

import numpy as np
import pytest

from socpkern import _blas


@pytest.fixture(params=[np.float32, np.float64])
def view(request):
    """Return a maker of random matrices that are parts of larger ones."""
    rng = np.random.default_rng(0)
    return lambda h, w: rng.normal(size=(h + 2, w + 3)).astype(request.param)[1:-1, 2:-1]


@pytest.mark.parametrize("sizes", [(5, 4, 7), (1, 1, 1), (3, 1, 2), (1, 6, 1), (2, 3, 0)], ids=str)
def test_products_are_added_in_place(view, sizes):
    height, width, depth = sizes
    out, square = view(height, width), view(width, width)
    left, right, by_row = view(depth, height), view(depth, width), view(height, depth)
    expected = out - left.T @ right + by_row @ right
    gram = np.triu(square + 2 * right.T @ right) + np.tril(square, -1)
    _blas.add_inner_products(out, left, right, -1.0)
    _blas.add_row_products(out, by_row, right.T.copy())
    _blas.add_gram(square, right, 2.0)
    np.testing.assert_allclose(out, expected, atol=1e-5)
    np.testing.assert_allclose(square, gram, atol=1e-5)


@pytest.mark.parametrize("is_transpose", [False, True])
def test_a_triangular_solve_reads_only_the_lower_triangle(view, is_transpose):
    lower, sides = view(4, 4).T if is_transpose else view(4, 4), view(4, 6)
    lower += 5 * np.eye(4)
    expected = np.linalg.solve(np.tril(lower), sides)
    _blas.solve_lower(lower, sides)
    np.testing.assert_allclose(sides, expected, atol=1e-5)


@pytest.mark.parametrize("size", [1, 128, 300])
def test_the_upper_triangle_is_mirrored(view, size):
    upper = np.triu(matrix := view(size, size))
    np.testing.assert_array_equal(_blas.mirror(matrix), upper + np.triu(upper, 1).T)


@pytest.mark.parametrize("rows", [np.ones((3, 2), order="F"), np.ones((3, 2), np.float32)])
def test_a_matrix_that_blas_would_misread_is_refused(rows):
    with pytest.raises(TypeError, match="row-major matrix of float64"):
        _blas.add_gram(np.zeros((2, 2)), rows)
