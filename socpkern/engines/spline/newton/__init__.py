"""Newton's method under the shapes."""
