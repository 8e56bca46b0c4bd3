"""The paper's general problem: its statement, reduction, certificate and solution."""
