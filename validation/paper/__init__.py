"""The paper's experiments and claims. Run them with ``make validate``."""
