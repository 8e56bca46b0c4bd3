"""The scikit-learn style front: input, units, shapes, tuning, saving and plots."""
