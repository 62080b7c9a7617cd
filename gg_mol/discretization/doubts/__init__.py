"""What a discretization loses or ignores, found from the states of a run."""
