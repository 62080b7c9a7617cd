"""Small problems on grids that several test files share."""

import gg_mol as gg

BUMP = "exp(-40*((x - 0.3)^2 + (y - 0.6)^2))"


def grid(nx=16, ny=16, width=1, height=1, geometry="slab", **options):
    along_x = gg.Mesh.uniform(0, width, nx, geometry)
    return gg.Grid(along_x, gg.Mesh.uniform(0, height, ny), **options)


def plate(start=BUMP, span=1, mesh=None, boundary=None, mean="arithmetic", **terms):
    """A field u, of diffusivity 1 unless `terms` say otherwise. Each is u's own."""
    parameters = terms.pop("parameters", None)
    terms = {kind: {"u": term} for kind, term in ({"diffusivity": 1} | terms).items()}
    boundary = boundary if boundary in (None, "periodic") else {"u": boundary}
    model = gg.Model(parameters=parameters, **terms)
    return gg.Problem(model, mesh or grid(), {"u": start}, (0, span), mean, boundary)


def tumour(cells=32, **changes):
    problem = gg.load_case("round-periodic")
    return problem.replace(mesh=problem.mesh.resized(cells), **changes)
