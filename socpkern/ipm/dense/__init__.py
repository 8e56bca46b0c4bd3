"""Dense programs: their units, their Newton system, and the checks of a verdict."""
