"""Built-in methods, in the form in which a user would type them."""

import numpy as np

import gg_mol as gg


def as_printed(name: str) -> dict[str, object]:
    """Return a built-in Rodas method as papers print it, without Hairer and Wanner's transform."""
    method = gg.methods()[name]
    gamma = np.linalg.inv(np.eye(len(method.b)) / method.gamma - method.coupling)
    return {
        "alpha": np.tril(method.a @ gamma, -1),
        "gamma": np.tril(gamma),
        "b": method.b @ gamma,
        "order": method.order,
        "embedded_b": method.a[-1] @ gamma,
        "embedded_order": method.order - 1,
    }
