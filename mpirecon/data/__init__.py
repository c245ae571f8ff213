"""The typed values that the steps of a reconstruction hand to each other."""
