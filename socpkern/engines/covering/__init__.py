"""The paper's method: buffers on a covering, refined until the gap is closed."""
