"""What is asked: samples, losses, penalties, constraints, and their checked statement."""
